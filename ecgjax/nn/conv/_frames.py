"""Cutting a signal into frames and joining them, for convolutions computed as matmuls.

XLA's CPU back end flattens the columns before a matmul. A transpose that it fuses with that step
runs element by element, several times as slowly as a copy, and so does all that is fused into it.
A concatenation keeps separate loops. So whatever leads into a matmul here ends in a concatenation.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from ecgjax.nn._platform import is_for

Matmul = Callable[[Array, Array], Array]

_MIN_EIGEN_MACS = 2**23  # multiply-adds
_ALIASING_COLUMNS = 512  # rows so far apart share the cache's sets, which halves Eigen's speed


def padded(
    x: Float[Array, "time channel batch"], before: int, length: int
) -> Float[Array, "length channel batch"]:
    """`length` samples from sample -`before` on. Beyond its ends, `x` is zero."""
    ends = (before, length - len(x) - before, 0)
    return jax.lax.pad(x, jnp.zeros((), x.dtype), (ends, (0, 0, 0), (0, 0, 0)))


def to_frames(
    x: Float[Array, "time channel batch"], hop: int, count: int
) -> Float[Array, "hop channel count batch"]:
    """The first `count` frames that do not overlap."""
    return x[: count * hop].reshape(count, hop, *x.shape[1:]).transpose(1, 2, 0, 3)


def _joined(y: Float[Array, "hop feature count batch"]) -> Float[Array, "time feature batch"]:
    return y.transpose(2, 0, 1, 3).reshape(-1, y.shape[1], y.shape[3])


@jax.custom_jvp
def from_frames(y: Float[Array, "hop feature count batch"]) -> Float[Array, "time feature batch"]:
    """The inverse of `to_frames`."""
    return _joined(y)


@from_frames.defjvp
def _in_halves(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The JVP of `from_frames`, split in two so that its transpose ends in a concatenation."""
    halves = jnp.array_split(tangents[0], min(tangents[0].shape[2], 2), axis=2)
    return from_frames(*primals), jnp.concatenate([_joined(half) for half in halves])


def banded(
    kernel: Float[Array, "tap channel feature"], fold: int, stride: int
) -> Float[Array, "folded size channel"]:
    """The banded matrix that computes `fold` consecutive outputs from their input samples."""
    gaps = [(at * stride, (fold - 1 - at) * stride) for at in range(fold)]
    kernel = kernel.transpose(2, 0, 1)
    return jnp.concatenate([jnp.pad(kernel, ((0, 0), gap, (0, 0))) for gap in gaps])


# Accelerators round float32 matmuls by default, which Fourier transforms would amplify.
_tensordot = partial(jnp.tensordot, axes=1, precision="highest")


def product(matrix: Array, x: Array) -> Array:
    """Matmul of `matrix` with the first axis of `x`. Other axes stay apart, to stay sharded."""
    columns = x.size // len(x)
    is_wide = columns >= 4 * max(matrix.shape) and matrix.size * columns >= _MIN_EIGEN_MACS
    if not (is_wide and x.dtype == jnp.float32 and is_for("cpu")):
        return _product(_tensordot, _tensordot, matrix, x)
    # The gradient transposes a tangent's matmul, and so gets the other library.
    if columns % _ALIASING_COLUMNS:
        return _product(_by_eigen, _tensordot, matrix, x)
    return _product(_tensordot, _by_eigen, matrix, x)


def _by_eigen(matrix: Array, x: Array) -> Array:
    """XLA gives a transposed matrix to Eigen, which is a sixth faster at these than YNNPACK."""
    return _tensordot(jax.lax.optimization_barrier(matrix.T), x, axes=(0, 0))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _product(primal: Matmul, _tangent: Matmul, matrix: Array, x: Array) -> Array:
    return primal(matrix, x)


@partial(_product.defjvp, symbolic_zeros=True)
def _flat(
    primal: Matmul, tangent: Matmul, primals: tuple[Array, Array], tangents: tuple[Any, Any]
) -> tuple[Array, Array]:
    """The JVP of `product`, on flattened axes, or the gradient would transpose each activation."""
    result = _product(primal, tangent, *primals)
    cases = (_tensordot, tangents[0], primals[1]), (tangent, primals[0], tangents[1])
    terms = [
        matmul(matrix, x.reshape(len(x), -1))
        for matmul, matrix, x in cases
        if not isinstance(matrix, SymbolicZero) and not isinstance(x, SymbolicZero)
    ]
    return result, reduce(jnp.add, terms).reshape(result.shape)
