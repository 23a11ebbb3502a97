"""A U-Net that gives each sample of each lead a class."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float
from pydantic import PositiveInt

from ecgjax.models._common import Meta, Signal, Sizes, as_signal, compressed
from ecgjax.nn._mode import Mode, as_mode
from ecgjax.nn._norm import batch_norm
from ecgjax.nn._upsample import Upsample
from ecgjax.nn.conv._layers import Algorithm, Conv

_FOLD = 4  # samples in one step of the first level


class Segmenter(nn.Module):
    """A 1-D U-Net for any length, and any number of leads in any order, in mV.

    All leads pass through the same layers, and at each level every lead is shown the mean of all.
    A lead of zeros counts as absent. The logits are (batch, time, lead, class).

    Attributes:
        num_classes: number of logits for each sample.
        widths: channels of each level. The first runs at a quarter of the sampling rate, and each
            further level halves that.
        kernel_size: taps of the convolutions.
        conv: the convolution algorithm. Weights do not depend on it.
    """

    num_classes: PositiveInt
    widths: Sizes = (24, 32, 40, 48, 48)
    kernel_size: PositiveInt = 5
    conv: Algorithm = "auto"

    @nn.compact
    def __call__(
        self, signal: Signal, meta: Meta = None, train: bool | Mode = False
    ) -> Float[Array, "batch time lead classes"]:
        mode = as_mode(train, 0.0)
        x = as_signal(signal, mode)
        batch, time, leads = x.shape
        live = (jnp.abs(x).max(axis=1) > 0).T.astype(x.dtype)
        shares = (live / jnp.maximum(live.sum(axis=0, keepdims=True), 1))[None, None]

        def layer(x: Array, width: int, name: str, taps: int = 0, stride: int = 1) -> Array:
            x = Conv(width, taps or self.kernel_size, stride, self.conv, name=name)(x)
            return nn.relu(batch_norm(mode, f"{name}_norm")(x))

        def with_others(x: Array, name: str) -> Array:
            by_lead = x.reshape(*x.shape[:2], leads, batch)
            mean = Conv(x.shape[1], 1, 1, self.conv, name=name)((by_lead * shares).sum(axis=2))
            return (by_lead + mean[:, :, None]).reshape(x.shape)

        x = jnp.pad(4 * compressed(x, 8.0), ((0, 0), (0, -time % _FOLD), (0, 0)))
        x = x.transpose(1, 2, 0).reshape(-1, _FOLD, leads * batch)
        skips: list[Array] = []
        for level, width in enumerate(self.widths, 1):
            x = layer(x, width, f"down{level}", *((4, 2) if skips else (7, 1)))
            x = x + layer(with_others(x, f"leads{level}") if skips else x, width, f"encode{level}")
            skips.append(x)
        for level, skip in reversed(list(enumerate(skips[:-1], 1))):
            x = skip + Upsample(skip.shape[1], 2, 1, self.conv, name=f"up{level}")(x)[: len(skip)]
            x = layer(with_others(x, f"join{level}"), skip.shape[1], f"decode{level}")
        logits = Upsample(
            self.num_classes, _FOLD, 3, self.conv, nn.initializers.zeros, name="head"
        )(x)[:time]
        return logits.reshape(time, -1, leads, batch).transpose(3, 0, 2, 1).astype(jnp.float32)
