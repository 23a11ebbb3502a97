"""A depthwise convolution whose kernel is as long as its input.

Its arrays are (channel, time, batch), so that a channel's whole convolution is one matmul, and so
is the mixing of channels that follows it.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ecgjax.nn._platform import is_exporting
from ecgjax.nn.conv._layers import Algorithm

_MAX_TOEPLITZ_LENGTH = 128  # samples; see benchmarks/long_conv.py


def long_conv(
    x: Float[Array, "channel time batch"],
    kernel: Float[Array, "channel lag"],
    algorithm: Algorithm = "auto",
) -> Float[Array, "channel time batch"]:
    """Output t is the sum over s of x[s] * kernel[time - 1 + s - t], for 2 time - 1 lags."""
    if algorithm == "auto":
        algorithm = "toeplitz" if x.shape[1] <= _MAX_TOEPLITZ_LENGTH else "spectral"
    if algorithm == "spectral" and is_exporting():  # few runtimes have Fourier transforms
        algorithm = "direct"
    forms = {"toeplitz": _toeplitz, "spectral": _spectral, "direct": _direct}
    return forms[algorithm](x, kernel.astype(x.dtype))


def _toeplitz(x: Array, kernel: Array) -> Array:
    """A Toeplitz matmul. Reshaping the tiled kernel shifts each row by a lag, with no gather."""
    channels, time = x.shape[:2]
    repeated = jnp.tile(jnp.pad(kernel, ((0, 0), (0, 1))), (1, time + 1))
    rows = repeated[:, time - 1 :][:, : time * (2 * time - 1)].reshape(channels, time, -1)
    return jnp.einsum("cts,csb->ctb", rows[:, :, :time], x)


def _spectral(x: Array, kernel: Array) -> Array:
    time = x.shape[1]
    size = 1 << (2 * time - 1).bit_length()
    x_spectrum = jnp.fft.rfft(x.swapaxes(1, 2).astype(jnp.float32), size)
    kernel_spectrum = jnp.fft.rfft(kernel[:, None, ::-1].astype(jnp.float32), size)
    y = jnp.fft.irfft(x_spectrum * kernel_spectrum, size)[:, :, time - 1 : 2 * time - 1]
    return y.swapaxes(1, 2).astype(x.dtype)


def _direct(x: Array, kernel: Array) -> Array:
    return jax.lax.conv_general_dilated(
        x,
        kernel[:, None],
        (1,),
        [(x.shape[1] - 1,) * 2],
        dimension_numbers=("CWN", "OIW", "CWN"),
        feature_group_count=len(x),
    )
