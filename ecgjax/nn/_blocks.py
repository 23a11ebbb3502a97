"""Building blocks of the residual networks."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from ecgjax.nn._dense import BranchDense
from ecgjax.nn._dropout import drop
from ecgjax.nn._mode import Mode
from ecgjax.nn._norm import batch_norm
from ecgjax.nn._platform import cpu_barrier
from ecgjax.nn._pool import average_pool, global_average, halve
from ecgjax.nn.conv._layers import Algorithm, Conv


class SqueezeExcite(nn.Module):
    """Scales each channel by a gate computed from all channels' averages over the record.

    The channels are `branches` equal groups, each with a separate gate network.
    """

    ratio: int
    branches: int = 1

    @nn.compact
    def __call__(
        self, x: Float[Array, "time channel row"], batch: int
    ) -> Float[Array, "time channel row"]:
        width = x.shape[1] // self.branches
        y = global_average(x, batch).reshape(batch, self.branches, width)
        y = nn.relu(BranchDense(max(width // self.ratio, 1), name="squeeze")(y))
        gate = nn.sigmoid(BranchDense(width, name="excite")(y)).reshape(batch, -1)
        return x * jnp.repeat(gate.T, x.shape[2] // batch, axis=1)[None].astype(x.dtype)


class ResidualBlock(nn.Module):
    """Two convolutions beside a shortcut that max-pools and zero-pads its channels."""

    features: int
    taps: int
    strides: tuple[int, int]  # each 1 or 2
    preactivate: bool
    se_ratio: int
    records: int  # the batch size; the last axis holds records times leads
    algorithm: Algorithm

    @nn.compact
    def __call__(
        self, x: Float[Array, "time channel row"], mode: Mode
    ) -> Float[Array, "out feature row"]:
        y = nn.relu(batch_norm(mode, "norm1")(x)) if self.preactivate else x
        y = Conv(self.features, self.taps, self.strides[0], self.algorithm, name="conv1")(y)
        y = drop(self, nn.relu(batch_norm(mode, "norm2")(y)), mode)
        y = Conv(self.features, self.taps, self.strides[1], self.algorithm, name="conv2")(y)
        if self.se_ratio:
            y = SqueezeExcite(self.se_ratio, name="se")(y, self.records)

        for _ in range(self.strides.count(2)):
            x = halve(x)
        return y + jnp.pad(x, ((0, 0), (0, self.features - x.shape[1]), (0, 0)))


class BasicBlock(nn.Module):
    """Two convolutions beside a shortcut that averages over the stride and pads its channels."""

    features: int
    taps: tuple[int, int]
    stride: int  # of the first convolution
    algorithm: Algorithm

    @nn.compact
    def __call__(
        self, x: Float[Array, "time channel batch"], mode: Mode
    ) -> Float[Array, "out feature batch"]:
        y = Conv(self.features, self.taps[0], self.stride, self.algorithm, name="conv1")(x)
        y = nn.relu(batch_norm(mode, "norm1")(y))
        y = Conv(self.features, self.taps[1], 1, self.algorithm, name="conv2")(y)
        y = batch_norm(mode, "norm2")(y)
        x = x[:, : self.features]
        if self.stride > 1:
            x = average_pool(x, self.stride)
        return nn.relu(y + jnp.pad(x, ((0, 0), (0, self.features - x.shape[1]), (0, 0))))


class Bottleneck(nn.Module):
    """Three convolutions beside a shortcut, which is projected where the shape changes.

    The channels may be several branches side by side, each with its own weights and taps.

    Attributes:
        inner: a branch's channels after the first and second convolution.
        features: a branch's channels after the third.
        taps: of the three convolutions, for each branch.
        stride: of the second convolution.
        groups: of the second convolution.
        se_ratio: 0 leaves squeeze-and-excitation out.
        records: the batch size. The last axis may hold records times leads.
    """

    inner: int
    features: int
    taps: tuple[tuple[int, int, int], ...]
    stride: int
    groups: int
    se_ratio: int
    records: int
    algorithm: Algorithm

    @nn.compact
    def __call__(
        self, x: Float[Array, "time channel row"], mode: Mode
    ) -> Float[Array, "out feature row"]:
        branches, x = len(self.taps), cpu_barrier(x)
        y = nn.relu(batch_norm(mode, "norm1")(self._conv(1, x, self.inner)))
        y = self._conv(2, y, self.inner, self.stride, self.groups)
        y = self._conv(3, drop(self, nn.relu(batch_norm(mode, "norm2")(y)), mode), self.features)
        if x.shape == y.shape:
            y = batch_norm(mode, "norm3")(y)
        else:
            shortcut = Conv(y.shape[1], 1, 1, self.algorithm, branches, name="shortcut")
            x = shortcut(cpu_barrier(x[:: self.stride]))
            # One batch norm for both: two independent all-reduces can deadlock CPU hosts.
            y, x = batch_norm(mode, "norm3").side_by_side(y, x)
        if self.se_ratio:
            y = SqueezeExcite(self.se_ratio, branches, name="se")(y, self.records)
        return nn.relu(x + y)

    def _conv(
        self, number: int, x: Array, features: int, stride: int = 1, groups: int = 1
    ) -> Array:
        parts = jnp.split(x, len(self.taps), axis=1)
        layers = [
            Conv(
                features, taps[number - 1], stride, self.algorithm, groups, name=f"conv{number}_{i}"
            )
            for i, taps in enumerate(self.taps)
        ]
        return jnp.concatenate([f(part) for f, part in zip(layers, parts, strict=True)], axis=1)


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
