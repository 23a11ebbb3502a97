"""Overlap-save convolution, with the Fourier transforms written as matrix products.

A block of N samples is transformed at the N/2 frequencies (f + 1/2) / N. Unlike the usual
grid, this one has no purely real bin, so N real samples become exactly N/2 complex numbers
and every bin is treated alike. Channels are mixed once per frequency instead of once per tap,
which for 32 taps is a tenth of the multiplications.

With activations laid out (time, channel, batch), the three products chain without a transpose
between them, and the batch is their long, contiguous axis however narrow the layer is.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# Accelerators round float32 products by default, which the transforms would amplify.
_tensordot = functools.partial(jnp.tensordot, precision=jax.lax.Precision.HIGHEST)


@functools.partial(jax.jit, static_argnums=(2, 3))  # one dispatch, when called eagerly
def spectral_conv(
    x: Float[Array, "time channel batch"],
    kernel: Float[Array, "tap channel feature"],
    stride: int,
    padding: tuple[int, int],
) -> Float[Array, "out feature batch"]:
    """The same cross-correlation as `lax.conv_general_dilated`, to rounding error."""
    time, _, batch = x.shape
    length = (time + sum(padding) - kernel.shape[0]) // stride + 1

    # Polyphase form: folding `stride` samples into the channels leaves a stride-1 problem.
    kernel = jnp.pad(kernel, ((0, -kernel.shape[0] % stride), (0, 0), (0, 0)))
    kernel = kernel.reshape(kernel.shape[0] // stride, -1, kernel.shape[2])
    taps, channels, features = kernel.shape

    overlap = taps + taps % 2
    hop = overlap if length <= overlap else 2 * overlap
    blocks, bins = -(-length // hop), (hop + overlap) // 2
    right = (blocks + 1) * hop * stride - time - padding[0]
    x = jnp.pad(x, ((padding[0], right), (0, 0), (0, 0)))
    x = x.reshape(blocks + 1, hop, channels, batch)
    frames = jnp.concatenate([x[:-1], x[1:, :overlap]], axis=1).transpose(1, 2, 0, 3)

    forward, rotation, inverse = (jnp.asarray(m, x.dtype) for m in _transforms(bins, taps, hop))
    spectrum = _product(forward, frames).reshape(bins, 2 * channels, blocks, batch)
    mixer = _product(rotation, _per_part(kernel)).reshape(bins, 2 * features, 2 * channels)
    mixed = jax.vmap(_product)(mixer, spectrum).reshape(2 * bins, features, blocks, batch)
    y = _product(inverse, mixed)
    return y.transpose(2, 0, 1, 3).reshape(blocks * hop, features, batch)[:length]


@functools.cache
def _transforms(bins: int, taps: int, hop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Real matrices for the signal's transform, the kernel's, and the inverse."""
    block = 2 * bins
    angle = 2 * np.pi / block * np.outer(np.arange(bins) + 0.5, np.arange(block))
    cos, sin = np.cos(angle), np.sin(angle)
    forward = np.stack([cos, -sin], axis=1).reshape(block, block)  # rows: (bin, real or imaginary)
    # Multiplying by exp(i angle) is a 2 x 2 rotation. Rows: (bin, part out); columns: (part, tap).
    cos, sin = cos[:, :taps], sin[:, :taps]
    rotation = np.block([cos, -sin, sin, cos]).reshape(block, 2 * taps)
    return forward, rotation, forward[:, :hop].T / bins


def _per_part(
    kernel: Float[Array, "tap channel feature"],
) -> Float[Array, "2*tap feature 2 channel"]:
    """The kernel once for real and once for imaginary input.

    Doubling this small array lets one product give the much larger mixing matrices in the order
    in which they are used.
    """
    kernel = kernel.swapaxes(1, 2)
    zero = jnp.zeros_like(kernel)
    return jnp.concatenate([jnp.stack([kernel, zero], 2), jnp.stack([zero, kernel], 2)])


@jax.custom_vjp
def _product(matrix: Array, x: Array) -> Array:
    """`matrix` times the first axis of `x`.

    The other axes stay apart, so that the batch can stay sharded across devices. JAX's own
    gradient would then transpose every activation, which is why this one is written out.
    """
    return _tensordot(matrix, x, axes=1)


def _product_forward(matrix: Array, x: Array) -> tuple[Array, tuple[Array, Array]]:
    return _tensordot(matrix, x, axes=1), (matrix, x)


def _product_backward(saved: tuple[Array, Array], grad: Array) -> tuple[Array, Array]:
    matrix, x = saved
    rest = tuple(range(1, x.ndim))
    return _tensordot(grad, x, axes=(rest, rest)), _tensordot(matrix.T, grad, axes=1)


_product.defvjp(_product_forward, _product_backward)
