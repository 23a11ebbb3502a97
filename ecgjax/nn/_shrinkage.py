"""Soft thresholding by learned thresholds, as in residual shrinkage networks."""

from collections.abc import Callable
from typing import Literal

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

Squeeze = Literal["max", "average"]


def soft_threshold(x: ArrayLike, threshold: ArrayLike) -> Array:
    """Moves `x` towards zero by `threshold`, but not past it.

    Examples:
        >>> soft_threshold(jnp.array([-3.0, 0.5, 2.0]), 1.0).tolist()
        [-2.0, 0.0, 1.0]
    """
    x, threshold = jnp.asarray(x), jnp.asarray(threshold)
    return jnp.where(x > threshold, x - threshold, jnp.where(x >= -threshold, 0, x + threshold))


class Shrinkage(nn.Module):
    """Soft-thresholds each channel by a learned fraction of its largest or mean magnitude."""

    squeeze: Squeeze = "max"
    ratio: int = 16
    activation: Callable[[Array], Array] = nn.leaky_relu

    @nn.compact
    def __call__(self, x: Float[Array, "time channel batch"]) -> Float[Array, "time channel batch"]:
        channels, magnitude = x.shape[1], jnp.abs(x).astype(jnp.float32)
        level = (magnitude.max(axis=0) if self.squeeze == "max" else magnitude.mean(axis=0)).T
        hidden = self.activation(nn.Dense(max(channels // self.ratio, 1), name="squeeze")(level))
        fraction = nn.sigmoid(nn.Dense(channels, name="excite")(hidden))
        return soft_threshold(x, (level * fraction).T[None].astype(x.dtype))
