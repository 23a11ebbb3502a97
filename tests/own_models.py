"""Models as a user writes them. Tests also name this file in recipes."""

import flax.linen as nn
import jax.numpy as jnp
import optax
from flax import nnx


class Net(nn.Module):
    num_classes: int
    width: int = 4

    @nn.compact
    def __call__(self, signal, meta, train: bool):
        assert isinstance(train, bool)
        x = nn.Conv(self.width, (5,), strides=8, use_bias=False)(signal)
        x = nn.relu(nn.BatchNorm(use_running_average=not train, momentum=0.5)(x))
        x = nn.Dropout(0.3, deterministic=not train)(x).mean(axis=1)
        return nn.Dense(self.num_classes, name="head")(jnp.concatenate([x, meta], axis=1))


class NnxNet(nnx.Module):
    def __init__(self, num_classes, rngs):
        conv = nnx.Conv(12, 4, (5,), strides=8, use_bias=False, rngs=rngs)
        self.layers = nnx.List([conv, nnx.BatchNorm(4, momentum=0.5, rngs=rngs)])
        self.dropout = nnx.Dropout(0.3, rngs=rngs)
        self.out = nnx.Linear(4, num_classes, rngs=rngs)

    def __call__(self, signal, meta, train):
        for layer in self.layers:
            signal = layer(signal)
        return self.out(self.dropout(nnx.relu(signal)).mean(axis=1))


def smoothed(logits, labels):
    target = optax.smooth_labels(jnp.eye(logits.shape[1])[labels], 0.1)
    return optax.softmax_cross_entropy(logits, target)


def heavy_ball(rate):
    return optax.sgd(rate, momentum=0.5)
