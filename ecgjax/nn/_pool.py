"""Pooling along time."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def global_average(
    x: Float[Array, "time channel row"], batch: int
) -> Float[Array, "batch channel"]:
    """Average over time and over each record's lead columns, in float32."""
    return x.mean(axis=0, dtype=jnp.float32).reshape(x.shape[1], batch, -1).mean(axis=2).T


def average_to(
    x: Float[Array, "time channel batch"], bins: int
) -> Float[Array, "bin channel batch"]:
    """Averages of `bins` spans, which overlap where they do not divide the length; in float32."""
    edges, time = np.arange(bins + 1) * len(x) / bins, np.arange(len(x))
    inside = (time >= np.floor(edges[:-1, None])) & (time < np.ceil(edges[1:, None]))
    shares = (inside / inside.sum(axis=1, keepdims=True)).astype(np.float32)
    return jnp.tensordot(shares, x.astype(jnp.float32), axes=1, precision="highest")


def halve(x: Float[Array, "time channel batch"]) -> Float[Array, "half channel batch"]:
    """Max-pool by two; an odd last sample stands alone."""
    pairs = jnp.pad(x, ((0, x.shape[0] % 2), (0, 0), (0, 0)), constant_values=-jnp.inf)
    pairs = pairs.reshape(-1, 2, *x.shape[1:])
    return jnp.where(pairs[:, 0] >= pairs[:, 1], pairs[:, 0], pairs[:, 1])


def max_pool(x: Float[Array, "time channel batch"], size: int) -> Float[Array, "out channel batch"]:
    """Samples that do not fill a last window are dropped."""
    return x[: len(x) // size * size].reshape(-1, size, *x.shape[1:]).max(axis=1)
