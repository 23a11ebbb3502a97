import flax.linen as nn
import optax


class Net(nn.Module):
    num_classes: int

    @nn.compact
    def __call__(self, signal, meta, train):
        features = nn.relu(nn.Conv(2, (5,))(signal)).mean(axis=1)
        return nn.Dense(self.num_classes, name="head")(features)


def loss(logits, labels):
    return optax.sigmoid_focal_loss(logits, labels)
