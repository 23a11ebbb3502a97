"""Pooling along time."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ecgjax.nn._platform import by_platform, is_channels_last, is_for

_TPU_REDUCE_WINDOW_ROWS = 64  # with fewer rows, a TPU pools faster by `reduce_window`


def global_average(
    x: Float[Array, "time channel row"], batch: int
) -> Float[Array, "batch channel"]:
    """Average over time and over each record's lead columns, in float32."""
    return x.mean(axis=0, dtype=jnp.float32).reshape(x.shape[1], batch, -1).mean(axis=2).T


def global_max(x: Float[Array, "time channel batch"]) -> Float[Array, "channel batch"]:
    """Max over time, by argmax: `max` has a NaN gradient if XLA recomputes `x` inexactly."""
    if is_channels_last():  # which has no gradient
        return x.max(axis=0)
    return jnp.where(jnp.arange(len(x))[:, None, None] == x.argmax(axis=0)[None], x, 0).sum(axis=0)


def average_to(
    x: Float[Array, "time channel batch"], bins: int
) -> Float[Array, "bin channel batch"]:
    """Adaptive average pooling, in float32. Bins overlap if they do not divide the length."""
    edges, time = np.arange(bins + 1) * len(x) / bins, np.arange(len(x))
    inside = (time >= np.floor(edges[:-1, None])) & (time < np.ceil(edges[1:, None]))
    weights = (inside / inside.sum(axis=1, keepdims=True)).astype(np.float32)
    return jnp.tensordot(weights, x.astype(jnp.float32), axes=1, precision="highest")


def average_pool(
    x: Float[Array, "time channel batch"], size: int
) -> Float[Array, "out channel batch"]:
    """Average-pool by `size`. The last window is padded with zeros."""
    x = jnp.pad(x, ((0, -len(x) % size), (0, 0), (0, 0)))
    if is_for("tpu"):  # a TPU would materialise the gradient's broadcast
        return (
            jax.lax.reduce_window(x, 0.0, jax.lax.add, (size, 1, 1), (size, 1, 1), "VALID") / size
        )
    if is_channels_last():  # a reshape would transpose it
        return reduce(jnp.add, (x[place::size] for place in range(size))) / size
    return x.reshape(-1, size, *x.shape[1:]).mean(axis=1)


def halve(x: Float[Array, "time channel batch"]) -> Float[Array, "half channel batch"]:
    """Max-pool by two; an odd last sample stands alone."""
    if is_for("tpu") and x.shape[2] < min(x.shape[1], _TPU_REDUCE_WINDOW_ROWS):
        return jax.lax.reduce_window(x, -np.inf, jax.lax.max, (2, 1, 1), (2, 1, 1), "SAME")
    pairs = jnp.pad(x, ((0, x.shape[0] % 2), (0, 0), (0, 0)), constant_values=-jnp.inf)
    pairs = pairs.reshape(-1, 2, *x.shape[1:])
    return by_platform(_larger, _larger, pairs, tpu=_largest)


def _larger(pairs: Float[Array, "out 2 channel batch"]) -> Float[Array, "out channel batch"]:
    return jnp.where(pairs[:, 0] >= pairs[:, 1], pairs[:, 0], pairs[:, 1])


def max_pool(x: Float[Array, "time channel batch"], size: int) -> Float[Array, "out channel batch"]:
    """Max-pool by `size`. Samples that do not fill a last window are dropped."""
    return _largest(x[: len(x) // size * size].reshape(-1, size, *x.shape[1:]))


@jax.custom_jvp
def _largest(windows: Float[Array, "out size channel batch"]) -> Float[Array, "out channel batch"]:
    return reduce(jnp.maximum, (windows[:, place] for place in range(windows.shape[1])))


@_largest.defjvp
def _of_first_largest(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The tangent of each window's first maximum, which saves one index. JAX would count ties."""
    (windows,), size = primals, primals[0].shape[1]
    largest, first = windows[:, 0], jnp.zeros_like(windows[:, 0], jnp.int32)
    for place in range(1, size):
        first = jnp.where(windows[:, place] > largest, place, first)
        largest = jnp.maximum(largest, windows[:, place])
    chosen = first[:, None] == jnp.arange(size).reshape(1, size, 1, 1)
    return largest, jnp.where(chosen, tangents[0], 0).sum(axis=1)
