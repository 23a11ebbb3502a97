"""Building blocks of the residual networks."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from ecgjax.nn._conv import Algorithm, Conv
from ecgjax.nn._dropout import dropout
from ecgjax.nn._mode import Mode


def batch_norm(mode: Mode, name: str) -> nn.BatchNorm:
    """Batch normalisation of (time, channel, batch) activations, with float32 statistics."""
    return nn.BatchNorm(
        use_running_average=not mode.train,
        axis=1,
        momentum=0.9,
        dtype=mode.dtype,
        axis_name=mode.axis_name,
        name=name,
    )


def global_average(
    x: Float[Array, "time channel row"], batch: int
) -> Float[Array, "batch channel"]:
    """Average over time and over each record's lead columns, in float32."""
    return x.mean(axis=0, dtype=jnp.float32).reshape(x.shape[1], batch, -1).mean(axis=2).T


def _halve(x: Float[Array, "time channel batch"]) -> Float[Array, "half channel batch"]:
    """Max-pool by two; an odd last sample stands alone."""
    pairs = jnp.pad(x, ((0, x.shape[0] % 2), (0, 0), (0, 0)), constant_values=-jnp.inf)
    pairs = pairs.reshape(-1, 2, *x.shape[1:])
    return jnp.where(pairs[:, 0] >= pairs[:, 1], pairs[:, 0], pairs[:, 1])


class ResidualBlock(nn.Module):
    """Two convolutions beside a shortcut that max-pools and zero-pads its channels."""

    features: int
    taps: int
    downsample: bool
    preactivate: bool
    algorithm: Algorithm

    @nn.compact
    def __call__(
        self, x: Float[Array, "time channel batch"], mode: Mode
    ) -> Float[Array, "out feature batch"]:
        y = nn.relu(batch_norm(mode, "norm1")(x)) if self.preactivate else x
        stride = 2 if self.downsample else 1
        y = Conv(self.features, self.taps, stride, self.algorithm, name="conv1")(y)
        y = nn.relu(batch_norm(mode, "norm2")(y))
        if mode.dropout is not None:
            y = dropout(y, mode.dropout, self.make_rng("dropout"), mode.axis_name)
        y = Conv(self.features, self.taps, 1, self.algorithm, name="conv2")(y)

        shortcut = _halve(x) if self.downsample else x
        return y + jnp.pad(shortcut, ((0, 0), (0, self.features - x.shape[1]), (0, 0)))


class DetachedSE(nn.Module):
    """Squeeze-and-excitation outside the blocks: it yields features instead of scaling them."""

    widths: tuple[int, ...]

    @nn.compact
    def __call__(
        self, x: Float[Array, "time channel row"], batch: int
    ) -> Float[Array, "batch feature"]:
        y = global_average(nn.relu(x), batch)
        for index, width in enumerate(self.widths, 1):
            y = nn.relu(nn.Dense(width, name=f"dense{index}")(y))
        return y
