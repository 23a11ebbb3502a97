"""A convolution as one matmul: a banded matrix of the kernel times frames of the signal.

A frame gives `fold` outputs. With one, this is im2col. With more it multiplies by some zeros, but
copies less, and makes a narrow layer as wide as a matmul needs to be.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ecgjax.nn.conv._frames import banded, from_frames, padded, product, to_frames


@functools.partial(jax.jit, static_argnums=(2, 3, 4, 5))  # one dispatch, when called eagerly
def toeplitz_conv(
    x: Float[Array, "time channel batch"],
    kernel: Float[Array, "tap channel feature"],
    stride: int,
    before: int,
    length: int,
    fold: int,
) -> Float[Array, "out feature batch"]:
    """Convolve to `length` outputs, with `before` zeros of padding ahead of `x`."""
    matrix, count, batch = banded(kernel, fold, stride), -(-length // fold), x.shape[2]
    size, hop = matrix.shape[1], fold * stride
    pieces = -(-size // hop)
    # One hop more than is needed: the padding then is always a separate pass.
    hops = to_frames(padded(x, before, (count + pieces) * hop), hop, count + pieces)
    frames = jnp.concatenate([hops[: size - i * hop, :, i : i + count] for i in range(pieces)])
    y = product(matrix.reshape(len(matrix), -1), frames.reshape(-1, count, batch))
    return from_frames(y.reshape(fold, -1, count, batch))[:length]
