"""Our networks at their usual sizes, as one would write them from Flax's manual: channels last,
with `nn.Conv`, `nn.BatchNorm`, `nn.Dropout` and `nn.RNN`. `tpu.py` checks that they have our
weights' count.
"""

from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jax import Array


class _Plain(nn.Module):
    num_classes: int = 0
    dtype: Any = "bfloat16"

    @nn.compact
    def __call__(self, signal: Array, meta: Array, train: bool) -> Array:
        return self.network(signal.astype(self.dtype), meta, train).astype(jnp.float32)

    @nn.nowrap
    def network(self, x: Array, meta: Array, train: bool) -> Array:
        raise NotImplementedError

    @nn.nowrap
    def conv(self, x: Array, width: int, taps: int, stride: int = 1, **more: Any) -> Array:
        """Along time, which is the second axis."""
        ones, options = (1,) * (x.ndim - 3), {"use_bias": False, "dtype": self.dtype, **more}
        return nn.Conv(width, (taps, *ones), (stride, *ones), **options)(x)

    @nn.nowrap
    def norm(self, x: Array, train: bool) -> Array:
        return nn.BatchNorm(not train, momentum=0.9, dtype=self.dtype)(x)

    @nn.nowrap
    def head(self, x: Array, meta: Array, width: int) -> Array:
        patient = nn.relu(nn.Dense(width)(meta))
        return nn.Dense(self.num_classes)(jnp.concatenate([x, patient], axis=1))

    @nn.nowrap
    def bottleneck(
        self, x: Array, inner: int, width: int, taps: tuple[int, ...], stride: int, train: bool
    ) -> Array:
        y = nn.relu(self.norm(self.conv(x, inner, taps[0]), train))
        y = nn.relu(self.norm(self.conv(y, inner, taps[1], stride), train))
        y = self.norm(self.conv(nn.Dropout(0.2)(y, not train), width, taps[2]), train)
        gate = nn.relu(nn.Dense(width // 16)(y.mean(range(1, y.ndim - 1), keepdims=True)))
        y *= nn.sigmoid(nn.Dense(width)(gate)).astype(y.dtype)
        if x.shape != y.shape:
            x = self.norm(self.conv(x, width, 1, stride), train)
        return nn.relu(x + y)


def halve(x: Array) -> Array:
    window = (2, *(1,) * (x.ndim - 3))
    return nn.max_pool(x, window, window, "SAME")


def widen(x: Array, width: int) -> Array:
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, width - x.shape[-1])])


class DSEResNet(_Plain):
    @nn.nowrap
    def network(self, x: Array, meta: Array, train: bool) -> Array:
        x = nn.Conv(12, (12, 12), use_bias=False, dtype=self.dtype)(x[..., None])
        x = stem = self.norm(x, train)
        for block in range(10):
            width, stride = 12 << block // 2, 1 + block % 2
            y = self.conv(nn.relu(self.norm(x, train)) if block else x, width, 32, stride)
            y = self.conv(nn.Dropout(0.3)(nn.relu(self.norm(y, train)), not train), width, 32)
            x = y + widen(halve(x) if stride > 1 else x, width)
        branch = nn.relu(stem).mean((1, 2))
        for width in (24, 48, 96, 192):
            branch = nn.relu(nn.Dense(width)(branch))
        return self.head(nn.relu(self.norm(x, train)).mean((1, 2)) + branch, meta, 16)


class LeadCNN(_Plain):
    @nn.nowrap
    def network(self, x: Array, meta: Array, train: bool) -> Array:
        leads = x.shape[2]
        for maps, taps, pool in ((6, 21, 7), (7, 13, 6), (5, 9, 6)):
            options = {"padding": "VALID", "feature_group_count": leads, "use_bias": True}
            x = nn.tanh(nn.max_pool(self.conv(x, leads * maps, taps, **options), (pool,), (pool,)))
        logit = nn.Dense(1)(nn.tanh(nn.Dense(50)(x.reshape(len(x), -1))))
        return jnp.pad(logit, ((0, 0), (1, 0)))


class SEResNet(_Plain):
    """With one block in each stage."""

    @nn.nowrap
    def network(self, x: Array, meta: Array, train: bool) -> Array:
        x = halve(nn.relu(self.norm(self.conv(x, 64, 15, 2), train)))
        for stage in range(4):
            x = self.bottleneck(x, 64 << stage, 256 << stage, (7, 11, 7), 1 + bool(stage), train)
        return self.head(x.mean(1), meta, 16)


class ECGNet(_Plain):
    @nn.nowrap
    def network(self, x: Array, meta: Array, train: bool) -> Array:
        x = x[..., None]
        for taps in (50, 16):
            x = nn.relu(self.norm(self.conv(x, 32, taps, 2), train))
        stem, branches = nn.Dropout(0.2)(halve(x), not train), []
        for taps in (3, 5, 7):
            x = stem
            for stride in (2, 1):
                x = self.bottleneck(x, 32, 32, (taps,) * 3, stride, train)
            x = x.reshape(*x.shape[:2], -1)
            for _ in range(4):
                x = self.bottleneck(x, 256, 256, (taps,) * 3, 2, train)
            branches.append(x.mean(1))
        return self.head(jnp.concatenate(branches, axis=1), meta, 16)


class _Lead(nn.Module):
    dtype: Any
    train: bool

    @nn.compact
    def __call__(self, x: Array) -> Array:
        for layer in range(2):
            ways = (nn.RNN(nn.GRUCell(64, dtype=self.dtype)) for _ in "><")
            x = nn.Bidirectional(*ways)(nn.Dropout(0.3)(x, not (self.train and layer)))
        shares = nn.softmax(nn.Dense(1)(nn.tanh(nn.Dense(64)(x))), axis=1)
        return nn.relu(nn.Dense(128)(jnp.hstack([(x * shares).sum(1), x.mean(1), x.max(1)])))


class LeadGRU(_Plain):
    @nn.nowrap
    def network(self, x: Array, meta: Array, train: bool) -> Array:
        frames = x.reshape(len(x), -1, 50, x.shape[2])
        keys = {"params": True, "dropout": True}
        each = nn.vmap(_Lead, variable_axes={"params": 0}, split_rngs=keys, in_axes=3, out_axes=1)
        x = nn.Dropout(0.3)(each(self.dtype, train)(frames).reshape(len(x), -1), not train)
        x = jnp.concatenate([x, nn.relu(nn.Dense(16)(meta))], axis=1)
        return nn.Dense(self.num_classes)(nn.relu(nn.Dense(128)(x)))


class CompactCNN(_Plain):
    @nn.nowrap
    def network(self, x: Array, meta: Array, train: bool) -> Array:
        x /= (1 + 16 * x * x) ** 0.25
        for width in (16, 32, 32, 48, 64, 64):
            x = nn.relu(self.norm(self.conv(x, width, 9, 2), train))
        return self.head(nn.Dropout(0.1)(jnp.hstack([x.mean(1), x.max(1)]), not train), meta, 8)


class ResNet1D(_Plain):
    @nn.nowrap
    def network(self, x: Array, meta: Array, train: bool) -> Array:
        x = nn.relu(self.norm(self.conv(x / (1 + 16 * x * x) ** 0.25, 48, 7, 2), train))
        for width in (48, 64, 96, 128):
            y = nn.relu(self.norm(self.conv(x, width, 5, 2), train))
            y = self.norm(self.conv(y, width, 3), train)
            x = nn.relu(y + widen(nn.avg_pool(x, (2,), (2,)), width))
        x = nn.relu(self.norm(self.conv(x, 256, 1), train))
        x = self.norm(jnp.hstack([x.mean(1), x.max(1)]), train)
        return nn.Dense(self.num_classes)(nn.Dropout(0.1)(x, not train))


class DRSL(_Plain):
    @nn.nowrap
    def network(self, x: Array, meta: Array, train: bool) -> Array:
        x = nn.tanh(halve(self.conv(x, 8, 3, use_bias=True)))
        for block in range(10):
            y, width, stride = x, 8 << block // 2, 2 - block % 2
            for step in (stride, 1):
                y = self.conv(nn.leaky_relu(self.norm(y, train)), width, 3, step)
            level = abs(y).max(1, keepdims=True)
            share = nn.Dense(width)(nn.leaky_relu(nn.Dense(max(width // 16, 1))(level)))
            y = jnp.sign(y) * nn.relu(abs(y) - level * nn.sigmoid(share).astype(y.dtype))
            x = y + widen(halve(x) if stride > 1 else x, width)
        x = nn.RNN(nn.OptimizedLSTMCell(32, dtype=self.dtype))(nn.leaky_relu(self.norm(x, train)))
        return nn.Dense(self.num_classes)(nn.leaky_relu(nn.Dense(32)(nn.leaky_relu(x.mean(1)))))


class BeatCNN(_Plain):
    @nn.nowrap
    def network(self, x: Array, meta: Array, train: bool) -> Array:
        for width, rate in ((64, 0.25), (128, 0.25), (256, 0.5)):
            x = nn.relu(self.conv(x, width, 3, use_bias=True))
            x = nn.max_pool(self.conv(x, width, 3, use_bias=True, padding="VALID"), (2,), (2,))
            x = nn.Dropout(rate)(nn.relu(x), not train)
        x = nn.relu(nn.Dense(10_000, dtype=self.dtype)(x.reshape(len(x), -1)))
        return nn.Dense(self.num_classes)(nn.Dropout(0.5)(x, not train))


class LSTMDenoiser(_Plain):
    @nn.nowrap
    def network(self, x: Array, meta: Array, train: bool) -> Array:
        for _ in range(3):
            x = nn.RNN(nn.OptimizedLSTMCell(64, dtype=self.dtype))(x)
        return nn.Dense(1)(x)
