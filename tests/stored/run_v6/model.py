import flax.linen as nn


class Net(nn.Module):
    num_classes: int

    @nn.compact
    def __call__(self, signal, meta, train: bool):
        x = nn.BatchNorm(use_running_average=not train)(nn.Dense(2)(signal))
        return nn.Dense(self.num_classes, name="head")(x.max(axis=1))
