"""Batch normalisation, as one scale and one shift for each channel."""

from collections.abc import Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from ecgjax.nn._mode import MOMENTS, Mode
from ecgjax.nn._platform import is_for

_MOMENTUM, _EPSILON = 0.9, 1e-5


class BatchNorm(nn.Module):
    """Flax's batch norm, with the same variables, but saving no centred copy for the gradient.

    The statistics are float32.
    """

    train: bool
    dtype: str
    axis_name: str | None
    axis: int = 1  # of the channels

    def __call__(self, x: Float[Array, "a b batch"]) -> Float[Array, "a b batch"]:
        return self.side_by_side(x)[0]

    @nn.compact
    def side_by_side(self, *parts: Float[Array, "a b batch"]) -> list[Array]:
        """Normalise `parts` as if their channels were concatenated, with one all-reduce."""
        widths, others = [x.shape[self.axis] for x in parts], (1 - self.axis, 2)
        shape, parts = (sum(widths),), tuple(x.astype(jnp.float32) for x in parts)
        running = [
            self.variable("batch_stats", name, first, shape, jnp.float32)
            for name, first in (("mean", jnp.zeros), ("var", jnp.ones))
        ]
        mean, variance = (statistic.value for statistic in running)
        if self.train:
            moments = self._moments(parts, others)
            mean, variance = moments[0], jnp.maximum(moments[1] - jnp.square(moments[0]), 0)
            if not self.is_initializing():
                for statistic, new in zip(running, (mean, variance), strict=True):
                    statistic.value = _MOMENTUM * statistic.value + (1 - _MOMENTUM) * new
        scale = self.param("scale", nn.initializers.ones, shape, jnp.float32)
        bias = self.param("bias", nn.initializers.zeros, shape, jnp.float32)
        gain = scale * jax.lax.rsqrt(variance + _EPSILON)
        shift = bias - mean * gain
        gains, shifts = (
            jnp.split(jnp.expand_dims(vector, others), np.cumsum(widths[:-1]), self.axis)
            for vector in (gain, shift)
        )
        return [
            (x * gain + shift).astype(self.dtype)
            for x, gain, shift in zip(parts, gains, shifts, strict=True)
        ]

    def _moments(self, parts: Sequence[Array], axes: tuple[int, int]) -> Any:
        """The mean and the mean square, over all devices."""
        devices = None if self.is_initializing() else self.axis_name
        powers = (parts, [jnp.square(x) for x in parts])
        if devices and is_for("tpu"):  # there, each small op before the all-reduce is a kernel
            sums = [jnp.concatenate([x.sum(axis=axes) for x in xs]) for xs in powers]
            count = parts[0].size // parts[0].shape[self.axis] * jax.lax.axis_size(devices)
            return [checkpoint_name(x, MOMENTS) / count for x in jax.lax.psum(sums, devices)]
        moments = jnp.stack([jnp.concatenate([x.mean(axis=axes) for x in xs]) for xs in powers])
        return checkpoint_name(jax.lax.pmean(moments, devices) if devices else moments, MOMENTS)


def batch_norm(mode: Mode, name: str, axis: int = 1) -> BatchNorm:
    return BatchNorm(mode.train, mode.dtype, mode.axis_name, axis, name=name)
