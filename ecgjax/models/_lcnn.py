"""The lead CNN and its comparison networks (Jin and Dong, Scientia Sinica Informationis, 2015).

A unit is a valid convolution, a max-pool and an activation. In `lcnn` each lead has a separate
stack, and 1700 samples become 240, 38 and 5. The weights depend on the input's length. The paper
has an accuracy of 83.66 % and an AUC of 0.9086 on CCDD, which we do not have.

We decided on tanh, a low-pass at 75 Hz, momentum 0.9, and the paper's packets of 560 records as the
batch. Classes are balanced by drawing from each in turn. Each lead's mean is subtracted in testing
as well as in training. Where the paper subtracts it after adding noise, we subtract the noise's
mean from the noise.

`heartbeat_cnn` classifies single beats. Normal is the symbol N, and all other beats, flutter waves
and blocked P waves are abnormal, which makes 110,111 where the paper has 110,110. Our training
beats are a stratified draw, where the paper took another study's. It keeps the best of ten
trainings, and we train once, with a cosine schedule.
"""

from typing import Literal

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float
from pydantic import NonNegativeInt, PositiveInt

from ecgjax._errors import EcgjaxError
from ecgjax.models._common import (
    Logits,
    Meta,
    Presets,
    Rate,
    Signal,
    Triple,
    as_signal,
    with_patient,
)
from ecgjax.nn._dropout import drop
from ecgjax.nn._mode import Mode, as_mode, lean_block
from ecgjax.nn.conv._layers import Algorithm
from ecgjax.nn.conv._pooled import conv_max_pool


class _Unit(nn.Module):
    """A valid convolution over `span` adjacent leads, a max-pool and a bias.

    Unshared, each column of leads has its own `maps` adjacent features of the kernel.
    """

    maps: int
    taps: int
    span: int
    pool: int
    shared: bool
    algorithm: Algorithm

    @nn.compact
    def __call__(
        self, x: Float[Array, "time lead channel batch"]
    ) -> Float[Array, "out column map batch"]:
        time, leads, _, batch = x.shape
        span = min(self.span, leads)
        columns = leads - span + 1
        x = jnp.concatenate([x[:, first : first + columns] for first in range(span)], axis=2)
        channels, features = x.shape[2], self.maps * (1 if self.shared else columns)
        kernel = self.param(
            "kernel", nn.initializers.lecun_normal(), (self.taps, channels, features)
        )
        bias = self.param("bias", nn.initializers.zeros, (features,))

        # Shared weights see the columns as further records, unshared ones as groups of channels.
        x = (
            x.transpose(0, 2, 3, 1).reshape(time, channels, -1)
            if self.shared
            else x.reshape(time, -1, batch)
        )
        y = conv_max_pool(x, kernel, self.pool, self.algorithm, None if self.shared else columns)
        y += bias[None, :, None].astype(y.dtype)
        if self.shared:
            return y.reshape(-1, self.maps, batch, columns).transpose(0, 3, 1, 2)
        return y.reshape(-1, columns, self.maps, batch)


class LeadCNN(nn.Module):
    """Three units of convolution and pooling, and two dense layers. The defaults are LCNN's.

    Attributes:
        num_classes: number of logits.
        maps: feature maps of each unit.
        kernel_sizes: taps of each unit's convolution.
        spans: how many adjacent leads each convolution covers, at most.
        pools: each unit's max-pool.
        shared: whether all leads use the same weights.
        activation: after each pool and the hidden layer.
        hidden: width of the hidden layer.
        logistic: with two classes, use one output z and give the logits (0, z).
        dropout: rate before the hidden layer. The paper has none.
        meta_features: width of a layer on age and sex. The paper has none.
        conv: the convolution algorithm. Weights do not depend on it.
    """

    num_classes: PositiveInt
    maps: Triple = (6, 7, 5)
    kernel_sizes: Triple = (21, 13, 9)
    spans: Triple = (1, 1, 1)
    pools: Triple = (7, 6, 6)
    shared: bool = False
    activation: Literal["tanh", "relu", "sigmoid"] = "tanh"
    hidden: PositiveInt = 50
    logistic: bool = True
    dropout: Rate = 0.0
    meta_features: NonNegativeInt = 0
    conv: Algorithm = "auto"

    @nn.compact
    def __call__(self, signal: Signal, meta: Meta = None, train: bool | Mode = False) -> Logits:
        mode, activate = as_mode(train, self.dropout), getattr(nn, self.activation)
        x = as_signal(signal, mode).transpose(1, 2, 0)[:, :, None]
        self._require_length(len(x))
        units = zip(self.maps, self.kernel_sizes, self.spans, self.pools, strict=True)
        for number, sizes in enumerate(units, 1):
            unit = lean_block(mode, _Unit, x)
            x = activate(unit(*sizes, self.shared, self.conv, name=f"unit{number}")(x))

        features = drop(self, x, mode).reshape(-1, x.shape[-1]).T.astype(jnp.float32)
        features = with_patient(features, meta, self.meta_features)
        features = activate(nn.Dense(self.hidden, name="hidden")(features))
        if self.logistic and self.num_classes == 2:
            return jnp.pad(nn.Dense(1, name="head")(features), ((0, 0), (1, 0)))
        return nn.Dense(self.num_classes, name="head")(features)

    def _require_length(self, samples: int) -> None:
        minimum = 1
        for taps, pool in zip(self.kernel_sizes[::-1], self.pools[::-1], strict=True):
            minimum = minimum * pool + taps - 1
        if samples < minimum:
            raise EcgjaxError(
                f"this model needs at least {minimum} samples, and gets {samples}; raise "
                "preprocess.slice_length, or lower model.pools"
            )


PRESETS: Presets = {
    "lcnn": {},
    "cnn_a": {"shared": True},
    "cnn_b": {"shared": True, "spans": (3, 3, 3), "maps": (8, 14, 20)},
    "cnn_c": {"shared": True, "spans": (6, 2, 1), "maps": (16, 28, 20)},
    "cnn_d": {"shared": True, "spans": (8, 1, 1), "maps": (48, 56, 40)},
    "cnn_r": {"shared": True, "spans": (3, 3, 3), "maps": (8, 14, 20), "kernel_sizes": (18, 12, 8)},
    "heartbeat_cnn": {
        "shared": True,
        "spans": (2, 1, 1),
        "maps": (10, 30, 40),
        "kernel_sizes": (13, 10, 6),
        "pools": (3, 3, 3),
        "logistic": False,
    },
}
