"""One convolution, with several exact algorithms behind one parameter layout."""

from typing import Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ecgjax.nn._spectral import spectral_conv

Algorithm = Literal["auto", "direct", "spectral"]

_SPECTRAL_FROM_TAPS = 8  # see benchmarks/conv.py


def _same_padding(length: int, taps: int, stride: int) -> tuple[int, int]:
    ((before, after),) = jax.lax.padtype_to_pads((length,), (taps,), (stride,), "SAME")
    return int(before), int(after)


def conv(
    x: Float[Array, "time channel batch"],
    kernel: Float[Array, "tap channel feature"],
    stride: int = 1,
    algorithm: Algorithm = "auto",
) -> Float[Array, "out feature batch"]:
    """Cross-correlate along time with "same" padding, giving ceil(time / stride) samples."""
    kernel = kernel.astype(x.dtype)
    padding = _same_padding(x.shape[0], kernel.shape[0], stride)
    if algorithm == "auto":
        # Accelerators keep their vendors' convolutions until we have measured otherwise.
        long_kernel = kernel.shape[0] >= _SPECTRAL_FROM_TAPS
        algorithm = "spectral" if long_kernel and jax.default_backend() == "cpu" else "direct"
    if algorithm == "spectral":
        return spectral_conv(x, kernel, stride, padding)
    return jax.lax.conv_general_dilated(
        x, kernel, (stride,), [padding], dimension_numbers=("WCN", "WIO", "WCN")
    )


class Conv(nn.Module):
    """A convolution along time, without bias."""

    features: int
    taps: int
    stride: int = 1
    algorithm: Algorithm = "auto"

    @nn.compact
    def __call__(self, x: Float[Array, "time channel batch"]) -> Float[Array, "out feature batch"]:
        shape = (self.taps, x.shape[1], self.features)
        kernel = self.param("kernel", nn.initializers.he_normal(), shape)
        return conv(x, kernel, self.stride, self.algorithm)


class PlaneConv(nn.Module):
    """A 2-D convolution over the (time, lead) plane, without bias.

    It runs as a convolution along time whose channels are the leads and whose kernel is banded.
    The output's lead columns join the batch, record by record, for later layers to share.
    """

    features: int
    kernel_size: tuple[int, int]
    strides: tuple[int, int] = (1, 1)
    algorithm: Algorithm = "auto"

    @nn.compact
    def __call__(self, x: Float[Array, "batch time lead"]) -> Float[Array, "out feature row"]:
        batch, _, leads = x.shape
        taps, span = self.kernel_size
        kernel = self.param("kernel", nn.initializers.he_normal(), (taps, span, 1, self.features))

        first = np.arange(0, leads, self.strides[1])
        first -= _same_padding(leads, span, self.strides[1])[0]
        band = np.arange(leads)[:, None, None] == np.arange(span)[:, None] + first
        banded = jnp.einsum(
            "ksd,lsc->kldc", kernel[:, :, 0], band.astype(kernel.dtype), precision="highest"
        ).reshape(taps, leads, -1)

        y = conv(x.transpose(1, 2, 0), banded, self.strides[0], self.algorithm)
        y = y.reshape(-1, self.features, len(first), batch).swapaxes(2, 3)
        return y.reshape(-1, self.features, batch * len(first))
