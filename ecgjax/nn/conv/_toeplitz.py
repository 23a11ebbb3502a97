"""A convolution as one matrix product: a banded matrix of the kernel by frames of the signal.

A frame gives `fold` outputs. With one, this is im2col. With more it multiplies by some zeros, but
copies less, and makes a narrow layer as wide as a product needs to be.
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
    """`length` outputs, from `before` samples ahead of `x` on."""
    matrix, count, batch = banded(kernel, fold, stride), -(-length // fold), x.shape[2]
    size, hop = matrix.shape[1], fold * stride
    pieces = -(-size // hop)
    # One hop more than is needed: the padding then always is a pass of its own.
    hops = to_frames(padded(x, before, (count + pieces) * hop), hop, count + pieces)
    frames = jnp.concatenate([hops[: size - i * hop, :, i : i + count] for i in range(pieces)])
    y = product(matrix.reshape(len(matrix), -1), frames.reshape(-1, count, batch))
    return from_frames(y.reshape(fold, -1, count, batch))[:length]
