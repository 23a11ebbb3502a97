"""Our denoiser: a U-Net that estimates the noise, and compares each beat with the others."""

from functools import partial

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from pydantic import NonNegativeInt, PositiveInt

from ecgjax.models._common import Denoised, Meta, Signal, Sizes, each_lead
from ecgjax.nn._mode import Mode, as_mode
from ecgjax.nn._upsample import Upsample
from ecgjax.nn.conv._layers import Algorithm, BiasedConv

_FOLD = 4  # samples in one step of the first level
_HEADS, _HEAD_WIDTH = 2, 24
_LINEAR, _ZERO = nn.initializers.lecun_normal(), nn.initializers.zeros


def _unit_power(x: Float[Array, "time channel row"]) -> Float[Array, "time channel row"]:
    """Normalise each row to unit power, independently of the rest of the batch."""
    power = jnp.square(x).mean(axis=(0, 1), keepdims=True, dtype=jnp.float32)
    return x * (power + 1e-5).astype(x.dtype) ** -0.5


def _low_pass(x: Float[Array, "time 1 row"], period: int) -> Float[Array, "time 1 row"]:
    """A zero-phase Butterworth low-pass of the mirrored signal, by a truncated DCT."""
    time = len(x)
    half_cycles = np.arange(min(6 * time // period + 1, time))
    cosines = np.cos(np.pi * np.outer(np.arange(time) + 0.5, half_cycles) / time)
    gains = 1 / (1 + (half_cycles * period / (2 * time)) ** 6) / np.square(cosines).sum(axis=0)
    matmul = partial(jnp.tensordot, axes=1, precision="highest")
    return matmul((cosines * gains).astype("f"), matmul(cosines.T.astype("f"), x.astype("f")))


class _Gated(nn.Module):
    """A residual block in which half of a convolution's channels gate the other half."""

    taps: int
    algorithm: Algorithm

    @nn.compact
    def __call__(self, x: Float[Array, "time channel row"]) -> Float[Array, "time channel row"]:
        width = x.shape[1]
        wide = BiasedConv(2 * width, self.taps, 1, self.algorithm, kernel_init=_LINEAR, name="wide")
        value, gate = jnp.split(wide(_unit_power(x)), 2, axis=1)
        return x + BiasedConv(width, 1, kernel_init=_ZERO, name="mix")(value * nn.sigmoid(gate))


class _Attention(nn.Module):
    """Self-attention over time. Beats repeat and noise does not, so similar beats help."""

    @nn.compact
    def __call__(self, x: Float[Array, "time channel row"]) -> Float[Array, "time channel row"]:
        attend = nn.MultiHeadDotProductAttention(
            _HEADS, x.dtype, qkv_features=_HEADS * _HEAD_WIDTH, use_bias=False, name="heads"
        )
        rows = nn.RMSNorm(dtype=x.dtype, name="norm")(x.transpose(2, 0, 1))
        return x + attend(rows).transpose(1, 2, 0)


class UNet(nn.Module):
    """A 1-D U-Net for any length. Scaling its input scales its output, so any amplitude works.

    Attributes:
        widths: channels of each level. The first runs at a quarter of the sampling rate, and each
            further level halves that.
        kernel_size: taps of the blocks' convolutions.
        attention_level: the level, from 1, with self-attention on the way up; 0 for none.
        wander_period: in samples. Slower baseline wander is filtered out first, and is a separate
            input, so that the untrained network is as good as a filter.
        conv: the convolution algorithm. Weights do not depend on it.
    """

    widths: Sizes = (28, 36, 48, 56, 56)
    kernel_size: PositiveInt = 5
    attention_level: NonNegativeInt = 3
    wander_period: PositiveInt = 720
    conv: Algorithm = "auto"

    @nn.compact
    def __call__(self, signal: Signal, meta: Meta = None, train: bool | Mode = False) -> Denoised:
        mode = as_mode(train, 0.0)

        def denoise(x: Array) -> Array:
            wander = _low_pass(x, self.wander_period)
            waves = x - wander
            scale = jnp.sqrt(jnp.square(waves).mean(axis=0, keepdims=True) + 1e-10)
            both = jnp.concatenate([waves, wander / 4], axis=1) / scale
            both = jnp.pad(both, ((0, -len(x) % _FOLD), (0, 0), (0, 0)), mode="edge")
            return waves - scale * self._noise(both.astype(x.dtype), mode)[: len(x)]

        return each_lead(signal, mode, denoise)

    def _noise(self, x: Float[Array, "time 2 row"], mode: Mode) -> Float[Array, "time 1 row"]:
        def block(name: str) -> nn.Module:
            return mode.block(_Gated)(self.kernel_size, self.conv, name=name)

        x = x.reshape(-1, 2 * _FOLD, x.shape[2])
        skips: list[Array] = []
        for level, width in enumerate(self.widths, 1):
            taps, stride = (4, 2) if skips else (7, 1)
            x = BiasedConv(width, taps, stride, self.conv, False, _LINEAR, name=f"down{level}")(x)
            x = block(f"encode{level}")(x)
            skips.append(x)
        for level, skip in reversed(list(enumerate(skips, 1))):
            if level < len(skips):
                x = (
                    skip
                    + Upsample(skip.shape[1], 2, 3, self.conv, name=f"up{level}")(x)[: len(skip)]
                )
            x = block(f"decode{level}")(x)
            if level == self.attention_level:
                x = block("compare")(mode.block(_Attention)(name="attention")(x))
        return Upsample(1, _FOLD, 3, self.conv, _ZERO, name="head")(x)
