"""Diagonal state-space layers (S4D: Gu, Gupta, Goel and Ré, 2022), in both directions of time."""

import math

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ecgjax.nn._dropout import drop
from ecgjax.nn._mode import Mode
from ecgjax.nn._norm import batch_norm
from ecgjax.nn._platform import cpu_barrier
from ecgjax.nn.conv._frames import product
from ecgjax.nn.conv._layers import Algorithm
from ecgjax.nn.conv._long import long_conv

_INITIAL_STEP_RANGE = (0.01, 0.5)  # in units of the slowest mode's period over two


class DiagonalStateSpace(nn.Module):
    """Filters each channel with a separate set of damped oscillators, forwards and backwards.

    A state of `state` real numbers is half as many complex modes. The two directions share the
    modes and read them out differently. All weights are flat, which keeps weight decay off them.
    """

    state: int
    algorithm: Algorithm = "auto"

    @nn.compact
    def __call__(self, x: Float[Array, "channel time batch"]) -> Float[Array, "channel time batch"]:
        (channels, time, _), modes = x.shape, -(-self.state // 2)
        low, high = map(math.log, _INITIAL_STEP_RANGE)
        log_step = self.param(
            "log_step", lambda key: jax.random.uniform(key, (channels,), minval=low, maxval=high)
        )
        log_decay = self.param("log_decay", lambda _: jnp.full(channels * modes, math.log(0.5)))
        frequency = self.param(
            "frequency", lambda _: jnp.tile(jnp.pi * jnp.arange(modes), channels)
        )
        readout = self.param("readout", nn.initializers.normal(1), (channels * 4 * modes,))
        skip = self.param("skip", nn.initializers.normal(1), (channels,))

        step = jnp.exp(log_step)[:, None, None]
        elapsed = step * jnp.arange(time, dtype=jnp.float32)[None, None]
        envelope = step * jnp.exp(-jnp.exp(log_decay).reshape(channels, modes, 1) * elapsed)
        angle = frequency.reshape(channels, modes, 1) * elapsed
        responses = jnp.concatenate([envelope * jnp.cos(angle), envelope * jnp.sin(angle)], 1)
        past, future = jnp.einsum(
            "cdm,cmt->dct", readout.reshape(channels, 2, -1), responses, precision="highest"
        )
        now = past[:, :1] + skip[:, None]
        kernel = jnp.concatenate([past[:, 1:][:, ::-1], now, future[:, :-1]], axis=1)
        return long_conv(x, kernel, self.algorithm)


class StateSpaceBlock(nn.Module):
    """Batch norm, the state-space layer, ReLU and a mixing of the channels, beside a shortcut."""

    state: int
    gated: bool  # whether the mixing is a gated linear unit
    algorithm: Algorithm

    @nn.compact
    def __call__(
        self, x: Float[Array, "channel time batch"], mode: Mode
    ) -> Float[Array, "channel time batch"]:
        y = batch_norm(mode, "norm", axis=0)(x)
        y = drop(self, nn.relu(DiagonalStateSpace(self.state, self.algorithm, name="ssm")(y)), mode)
        width = len(x) * (1 + self.gated)
        kernel = self.param("kernel", nn.initializers.lecun_normal(), (len(x), width))
        bias = self.param("bias", nn.initializers.zeros, (width,))
        y = product(cpu_barrier(kernel.T.astype(y.dtype)), y) + bias[:, None, None].astype(y.dtype)
        return x + (nn.glu(y, axis=0) if self.gated else y)
