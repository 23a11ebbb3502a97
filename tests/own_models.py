"""Models as a user writes them. Tests also name this file in recipes."""

import flax.linen as nn
import jax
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


class PerSample(nn.Module):
    num_classes: int

    @nn.compact
    def __call__(self, signal, meta, train):
        x = nn.relu(nn.Conv(8, (15,))(signal.swapaxes(1, 2)[..., None]))
        return nn.Dense(self.num_classes, name="head")(x).swapaxes(1, 2)


class Filter(nn.Module):
    @nn.compact
    def __call__(self, signal, meta, train):
        return nn.Dense(1, name="head")(nn.relu(nn.Conv(16, (9,))(signal)))


def binary_loss(logits, labels):
    """One term for each label."""
    return optax.sigmoid_binary_cross_entropy(logits, labels)


def sample_loss(logits, labels):
    return optax.softmax_cross_entropy(logits, jnp.eye(logits.shape[-1])[labels])


def huber(outputs, labels):
    """One term for each example."""
    return optax.huber_loss(outputs, labels).reshape(len(labels), -1).mean(axis=1)


def signed(rate):
    return optax.lion(rate / 2)


def jitter(signal, key):
    return signal + 0.05 * jax.random.normal(key, signal.shape)
