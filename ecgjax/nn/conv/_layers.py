"""The convolution has three exact algorithms behind one layout of weights, (tap, in, out).

`direct` is XLA's own. `toeplitz` is one matmul of a banded matrix of the kernel with frames of the
signal. `spectral` is overlap-save, with the Fourier transforms as matmuls. With 32 taps and
wide layers, it takes a tenth of the multiplications. A stride is folded into the channels first, so
no output is computed only to be dropped.

On a CPU, `auto` takes whichever of the last two costs the layer less. It counts multiplications and
memory traffic and times nothing, so the choice and its rounding are the same in every run.
Where the segmenter or the 1-D ResNet only predicts, its short kernels go to YNNPACK instead.
GPUs and tiny layers get `direct`. On a TPU, `auto` first folds time into the channels of a narrow
or strided layer, so that it fills the matrix unit. The state-space layer's long convolution is a
Toeplitz matmul while the sequence is short, and else an FFT.

Inside a network, activations are (time, channel, batch), with each record's leads folded into the
batch. The matmuls then need no transposes between them, and a narrow layer still has a long
contiguous axis. Branches with separate weights lie side by side in the channels, and run as one
batched matmul or one scan.

A `spectral` layer of 8 taps or more on over four million numbers computes its spectrum again for
the gradient, to save memory. There, `jax.jvp` and `jax.jacfwd` need `conv="direct"`. On a CPU,
`direct` is about ten times as slow inside a compiled loop, such as that of `train.accumulate`.

XLA's CPU back end drops the barriers that `jax.checkpoint` relies on. The trainer tells it to keep
them, so that `train.remat` saves memory there, and large blocks of DSE-ResNet and LCNN keep less
for their gradient. A custom `jax.jit` around `make_step` does neither.
"""

from functools import partial
from typing import Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from ecgjax.nn._mode import CONVOLVED
from ecgjax.nn._platform import by_platform, cpu_barrier, is_channels_last, is_for
from ecgjax.nn.conv._cost import Layer, cheapest
from ecgjax.nn.conv._folded import MXU, best_fold, folded_conv
from ecgjax.nn.conv._spectral import spectral_conv
from ecgjax.nn.conv._toeplitz import toeplitz_conv

Algorithm = Literal["auto", "direct", "spectral", "toeplitz"]

_MIN_TUNED_MACS = 2**19  # multiply-adds; a smaller layer takes microseconds either way
_MAX_SHORT_TAPS = 9  # `spectral` wins with more


def _same_padding(length: int, taps: int, stride: int) -> tuple[int, int]:
    ((before, after),) = jax.lax.padtype_to_pads((length,), (taps,), (stride,), "SAME")
    return int(before), int(after)


def conv(
    x: Float[Array, "time channel batch"],
    kernel: Float[Array, "tap group_channel feature"],
    stride: int = 1,
    algorithm: Algorithm = "auto",
    valid: bool = False,
) -> Float[Array, "out feature batch"]:
    """Cross-correlate along time: "same" padding gives ceil(time / stride) samples, `valid` none.

    A kernel with 1/n of the input's channels makes a grouped convolution of n groups.
    """
    kernel = kernel.astype(x.dtype)
    (taps, channels, features), (time, _, batch) = kernel.shape, x.shape
    groups = x.shape[1] // channels
    padding = (0, 0) if valid else _same_padding(time, taps, stride)
    length = (time + sum(padding) - taps) // stride + 1
    direct = partial(_direct, stride=stride, padding=padding)

    def by_group(x: Array, kernel: Array) -> Array:
        """Convolve each group separately: on a CPU, a grouped gradient is three times as slow."""
        pairs = zip(jnp.split(x, groups, 1), jnp.split(kernel, groups, 2), strict=True)
        return jnp.concatenate([direct(*pair) for pair in pairs], 1)

    def tuned(x: Array, kernel: Array) -> Array:
        layer = Layer(taps, stride, channels, features // groups, length, batch)
        fold, bins = cheapest(layer, algorithm)
        where = {"stride": stride, "before": padding[0], "length": length, "fold": fold}
        form = partial(spectral_conv, bins=bins) if bins else toeplitz_conv
        if groups == 1:
            return form(x, kernel, **where)
        x, kernel = x.reshape(time, groups, -1, batch), kernel.reshape(taps, channels, groups, -1)
        per_group = jax.vmap(partial(form, **where), (1, 2), 1)
        return per_group(x, kernel).reshape(length, features, batch)

    def folded(x: Array, kernel: Array) -> Array:
        """The TPU form. Groups that fit the MXU together become one block-diagonal kernel."""
        fold = best_fold(Layer(taps, stride, x.shape[1], features, length, batch), padding[0])
        if not fold or (groups > 1 and max(x.shape[1], features) > MXU):
            return direct(x, kernel)
        in_group = np.arange(groups)[:, None, None] == np.arange(features) * groups // features
        kernel = jnp.where(in_group[None], kernel[:, None], 0).reshape(taps, -1, features)
        return folded_conv(x, kernel, stride, padding[0], length, fold)

    if algorithm in ("spectral", "toeplitz"):
        return tuned(x, kernel)
    if algorithm == "auto" and is_channels_last() and groups == 1 and taps <= _MAX_SHORT_TAPS:
        return _channels_last(x, kernel, stride, padding)
    if algorithm == "auto" and kernel.size * length * batch >= _MIN_TUNED_MACS:
        return by_platform(tuned, direct, x, kernel, tpu=folded)
    return by_platform(by_group, direct, x, kernel) if groups > 1 else direct(x, kernel)


def _direct(x: Array, kernel: Array, stride: int, padding: tuple[int, int]) -> Array:
    groups, layout = x.shape[1] // kernel.shape[1], ("WCN", "WIO", "WCN")
    return jax.lax.conv_general_dilated(
        x, kernel, (stride,), [padding], dimension_numbers=layout, feature_group_count=groups
    )


def _channels_last(x: Array, kernel: Array, stride: int, padding: tuple[int, int]) -> Array:
    """XLA gives only this layout to YNNPACK. The transposes between layers cancel."""
    planes, layout = x.transpose(2, 0, 1)[:, None], ("NHWC", "HWIO", "NHWC")
    y = jax.lax.conv_general_dilated(
        planes, kernel[None], (1, stride), [(0, 0), padding], dimension_numbers=layout
    )
    return y[:, 0].transpose(1, 2, 0)


class Conv(nn.Module):
    """A convolution along time, without bias. `features` counts those of all `groups`."""

    features: int
    taps: int
    stride: int = 1
    algorithm: Algorithm = "auto"
    groups: int = 1

    @nn.compact
    def __call__(self, x: Float[Array, "time channel batch"]) -> Float[Array, "out feature batch"]:
        shape = (self.taps, x.shape[1] // self.groups, self.features)
        kernel = self.param("kernel", nn.initializers.he_normal(), shape)
        y = conv(x, kernel, self.stride, self.algorithm)
        return checkpoint_name(y, CONVOLVED) if is_for("cpu") else y


class BiasedConv(nn.Module):
    """A convolution with a bias, for networks without batch normalisation."""

    features: int
    taps: int
    stride: int = 1
    algorithm: Algorithm = "auto"
    valid: bool = False
    kernel_init: nn.initializers.Initializer = nn.initializers.he_normal()

    @nn.compact
    def __call__(self, x: Float[Array, "time channel batch"]) -> Float[Array, "out feature batch"]:
        kernel = self.param("kernel", self.kernel_init, (self.taps, x.shape[1], self.features))
        bias = self.param("bias", nn.initializers.zeros, (self.features,))
        y = conv(x, kernel, self.stride, self.algorithm, self.valid)
        return y + bias[None, :, None].astype(y.dtype)


class PlaneConv(nn.Module):
    """A 2-D convolution over the (time, lead) plane, without bias. Its channels are the slices.

    It runs as a convolution along time whose channels are the leads and whose kernel is banded.
    The output's lead columns join the batch, record by record, for later layers to share.
    """

    features: int
    kernel_size: tuple[int, int]
    strides: tuple[int, int] = (1, 1)
    algorithm: Algorithm = "auto"

    @nn.compact
    def __call__(
        self, x: Float[Array, "batch time lead *slice"]
    ) -> Float[Array, "out feature row"]:
        batch, time, leads = x.shape[:3]
        x = x.reshape(batch, time, -1)
        taps, span = self.kernel_size
        shape = (taps, span, x.shape[2] // leads, self.features)
        kernel = self.param("kernel", nn.initializers.he_normal(), shape)

        first = np.arange(0, leads, self.strides[1])
        first -= _same_padding(leads, span, self.strides[1])[0]
        band = np.arange(leads)[:, None, None] == np.arange(span)[:, None] + first

        def banded(x: Array, kernel: Array) -> Array:
            wide = jnp.einsum(
                "ksid,lsc->klidc", kernel, band.astype(kernel.dtype), precision="highest"
            )
            wide = wide.reshape(taps, x.shape[2], -1)
            y = conv(x.transpose(1, 2, 0), wide, self.strides[0], self.algorithm)
            y = y.reshape(-1, self.features, len(first), batch).swapaxes(2, 3)
            return cpu_barrier(y.reshape(-1, self.features, batch * len(first)))

        def by_column(x: Array, kernel: Array) -> Array:
            """The TPU form, which gathers each column's leads first: transposing is slow there."""
            x = x.reshape(batch, time, leads, -1).transpose(1, 3, 0, 2)
            x = jnp.pad(x, ((0, 0), (0, 0), (0, 0), (-first[0], span)))
            picked = (x[..., at :: self.strides[1]][..., : len(first)] for at in range(span))
            rows = jnp.concatenate([lead.reshape(time, x.shape[1], -1) for lead in picked], axis=1)
            return conv(
                rows, kernel.reshape(taps, -1, self.features), self.strides[0], self.algorithm
            )

        return by_platform(banded, banded, x, kernel, tpu=by_column if len(first) > 1 else None)
