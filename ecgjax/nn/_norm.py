"""Batch normalisation, as one scale and one shift for each channel."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from ecgjax.nn._mode import MOMENTS, Mode

_MOMENTUM, _EPSILON = 0.9, 1e-5


class BatchNorm(nn.Module):
    """Flax's layer, with the same variables, but without a centred copy for the gradient to keep.

    The statistics are float32.
    """

    train: bool
    dtype: str
    axis_name: str | None
    axis: int = 1  # of the channels

    @nn.compact
    def __call__(self, x: Float[Array, "a b batch"]) -> Float[Array, "a b batch"]:
        shape, others, x = (x.shape[self.axis],), (1 - self.axis, 2), x.astype(jnp.float32)
        running = [
            self.variable("batch_stats", name, first, shape, jnp.float32)
            for name, first in (("mean", jnp.zeros), ("var", jnp.ones))
        ]
        mean, variance = (statistic.value for statistic in running)
        if self.train:
            moments = jnp.stack([x.mean(axis=others), jnp.square(x).mean(axis=others)])
            if self.axis_name and not self.is_initializing():
                moments = jax.lax.pmean(moments, self.axis_name)
            moments = checkpoint_name(moments, MOMENTS)
            mean, variance = moments[0], jnp.maximum(moments[1] - jnp.square(moments[0]), 0)
            if not self.is_initializing():
                for statistic, new in zip(running, (mean, variance), strict=True):
                    statistic.value = _MOMENTUM * statistic.value + (1 - _MOMENTUM) * new
        scale = self.param("scale", nn.initializers.ones, shape, jnp.float32)
        bias = self.param("bias", nn.initializers.zeros, shape, jnp.float32)
        gain = scale * jax.lax.rsqrt(variance + _EPSILON)
        shift = bias - mean * gain
        return (x * jnp.expand_dims(gain, others) + jnp.expand_dims(shift, others)).astype(
            self.dtype
        )


def batch_norm(mode: Mode, name: str, axis: int = 1) -> BatchNorm:
    return BatchNorm(mode.train, mode.dtype, mode.axis_name, axis, name=name)
