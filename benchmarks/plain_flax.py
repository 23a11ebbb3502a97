"""Baselines: our networks at their usual sizes, as one would write them from Flax's manual.
They are channels-last, with `nn.Conv`, `nn.BatchNorm`, `nn.Dropout` and `nn.RNN`. `tpu.py` checks
that their parameter counts equal ours.
"""

from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from ecgjax.models.denoisers._unet import _low_pass
from ecgjax.nn._attention import positions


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
    def upsample(self, x: Array, width: int, factor: int, taps: int) -> Array:
        return self.conv(x, factor * width, taps, use_bias=True).reshape(len(x), -1, width)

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
        return self.head(self.trunk(x, train), meta, 16)

    @nn.nowrap
    def trunk(self, x: Array, train: bool) -> Array:
        x = halve(nn.relu(self.norm(self.conv(x, 64, 15, 2), train)))
        for stage in range(4):
            x = self.bottleneck(x, 64 << stage, 256 << stage, (7, 11, 7), 1 + bool(stage), train)
        return x.mean(1)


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
    dropout: float

    @nn.compact
    def __call__(self, x: Array) -> Array:
        for layer in range(2):
            ways = (nn.RNN(nn.GRUCell(64, dtype=self.dtype)) for _ in "><")
            x = nn.Bidirectional(*ways)(nn.Dropout(self.dropout)(x, not (self.train and layer)))
        shares = nn.softmax(nn.Dense(1)(nn.tanh(nn.Dense(64)(x))), axis=1)
        return nn.relu(nn.Dense(128)(jnp.hstack([(x * shares).sum(1), x.mean(1), x.max(1)])))


class LeadGRU(_Plain):
    @nn.nowrap
    def network(self, x: Array, meta: Array, train: bool) -> Array:
        return self.branches(x.reshape(len(x), -1, 50, x.shape[2]), meta, train, 0.3)

    @nn.nowrap
    def branches(self, frames: Array, meta: Array, train: bool, rate: float) -> Array:
        keys = {"params": True, "dropout": True}
        each = nn.vmap(_Lead, variable_axes={"params": 0}, split_rngs=keys, in_axes=3, out_axes=1)
        x = each(self.dtype, train, rate)(frames).reshape(len(frames), -1)
        x = nn.Dropout(rate)(x, not train)
        x = jnp.concatenate([x, nn.relu(nn.Dense(16)(meta))], axis=1)
        return nn.Dense(self.num_classes)(nn.relu(nn.Dense(128)(x)))


class SEResNetGRU(SEResNet, LeadGRU):
    @nn.nowrap
    def network(self, x: Array, meta: Array, train: bool) -> Array:
        frames = self.trunk(x, train).reshape(len(x), 8, -1, 64).transpose(0, 2, 3, 1)
        return self.branches(frames, meta, train, 0.2)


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


class Transformer(_Plain):
    @nn.nowrap
    def network(self, x: Array, meta: Array, train: bool) -> Array:
        x = nn.Dense(96, dtype=self.dtype)((x / (1 + 16 * x * x) ** 0.25).reshape(len(x), -1, 96))
        x += positions(*x.shape[1:]).astype(x.dtype)
        for _ in range(4):
            x += nn.MultiHeadDotProductAttention(3, x.dtype)(nn.LayerNorm(dtype=x.dtype)(x))
            hidden = nn.Dense(384, dtype=x.dtype)(nn.LayerNorm(dtype=x.dtype)(x))
            x += nn.Dense(96, dtype=x.dtype)(nn.gelu(hidden))
        return nn.Dense(self.num_classes)(nn.Dropout(0.1)(nn.LayerNorm()(x).mean(1), not train))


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


class BeatContext(_Plain):
    @nn.nowrap
    def network(self, x: Array, meta: Array, train: bool) -> Array:
        views = x.astype(float).reshape(*x.shape[:2], 4, -1).transpose(0, 3, 1, 2)
        heights = abs(views[..., :2]).max(2, keepdims=True)
        views, figures = views / (heights[..., 1:] + 0.05), []
        for v in (views - views.mean(2, keepdims=True), 4 * jnp.diff(views, axis=2)):
            size = jnp.sqrt((v * v).mean(2) + 1e-4)
            figures.append((v * v[..., 1:2]).mean(2) / (size * size[..., 1:2]))
            figures.append(((v * v[..., :1]).mean(2) / (size * size[..., :1]))[..., 2:])
            figures.append(jnp.log(size / size[..., 1:2]))
        y = jnp.concatenate([views[..., :2], views[..., :1] - views[..., 1:2]], axis=3)
        y = (6 * y / jnp.sqrt(1 + 6 * abs(y))).reshape(-1, *y.shape[2:])
        for width in (16, 32, 32, 48):
            y = nn.relu(self.norm(self.conv(y, width, 5, 2), train))
        waves = nn.Dropout(0.1)(y, not train).reshape(*views.shape[:2], -1)
        leads = nn.relu(nn.Dense(64)(waves) + nn.Dense(64)(jnp.concatenate(figures, axis=2)))
        live = heights.min(3) > 0
        shape = [(leads * live).sum(1) / jnp.maximum(live.sum(1), 1), (leads * live).max(1)]
        rhythm = nn.relu(nn.Dense(64)(nn.relu(nn.Dense(64)(meta))))
        return nn.Dense(self.num_classes)(nn.relu(nn.Dense(64)(jnp.hstack([*shape, rhythm]))))


class Segmenter(_Plain):
    @nn.nowrap
    def network(self, x: Array, meta: Array, train: bool) -> Array:
        (batch, time, leads), skips = x.shape, []
        live = (abs(x).max(1) > 0).astype(x.dtype)
        shares = (live / jnp.maximum(live.sum(1, keepdims=True), 1))[..., None, None]

        def layer(x: Array, width: int, taps: int = 5, stride: int = 1) -> Array:
            return nn.relu(self.norm(self.conv(x, width, taps, stride), train))

        def with_others(x: Array) -> Array:
            y = x.reshape(batch, leads, *x.shape[1:])
            return (y + self.conv((y * shares).sum(1), x.shape[2], 1)[:, None]).reshape(x.shape)

        x = (4 * x / (1 + 64 * x * x) ** 0.25).swapaxes(1, 2).reshape(batch * leads, -1, 4)
        for width in (16, 24, 32, 40, 40):
            x = layer(x, width, *((4, 2) if skips else (7, 1)))
            skips.append(x := x + layer(with_others(x) if skips else x, width))
        for skip in skips[-2::-1]:
            x = skip + self.upsample(x, skip.shape[2], 2, 1)[:, : skip.shape[1]]
            x = layer(with_others(x), skip.shape[2])
        logits = self.upsample(x, self.num_classes, 4, 3)
        return logits.reshape(batch, leads, time, -1).swapaxes(1, 2)


class MLPDenoiser(_Plain):
    @nn.nowrap
    def network(self, x: Array, meta: Array, train: bool) -> Array:
        y = x[..., 0]
        for _ in range(2):
            y = nn.relu(nn.Dense(512, dtype=self.dtype)(y))
        return nn.Dense(x.shape[1])(y)[..., None]


class Autoencoder(_Plain):
    @nn.nowrap
    def network(self, x: Array, meta: Array, train: bool) -> Array:
        lengths = []
        for width in (16, 32, 32, 8):
            lengths.append(x.shape[1])
            x = nn.elu(self.conv(x, width, 7, 2, use_bias=True))
        for width in (32, 32, 16, 16):
            x = nn.elu(self.upsample(x, width, 2, 4))[:, : lengths.pop()]
        return self.conv(x, 1, 7, use_bias=True)


class UNet(_Plain):
    @nn.nowrap
    def network(self, x: Array, meta: Array, train: bool) -> Array:
        def gated(x: Array) -> Array:
            power = (x * x).mean((1, 2), keepdims=True, dtype=float)
            level = x * (power + 1e-5).astype(x.dtype) ** -0.5
            wide = self.conv(level, 2 * x.shape[2], 5, use_bias=True)
            return x + self.conv(nn.glu(wide), x.shape[2], 1, use_bias=True)

        wander = _low_pass(x.swapaxes(0, 1).swapaxes(1, 2), 720).transpose(2, 0, 1)
        waves, skips = x - wander, []
        scale = jnp.sqrt((waves * waves).mean(1, keepdims=True) + 1e-10)
        x = (jnp.concatenate([waves, wander / 4], axis=2) / scale).reshape(len(x), -1, 8)
        for width in (28, 36, 48, 56, 56):
            x = self.conv(x, width, *((4, 2) if skips else (7, 1)), use_bias=True)
            skips.append(x := gated(x))
        x = gated(x)
        for skip in skips[-2::-1]:
            x = gated(skip + self.upsample(x, skip.shape[2], 2, 3)[:, : skip.shape[1]])
            if skip is skips[2]:
                attend = nn.MultiHeadDotProductAttention(
                    2, x.dtype, qkv_features=48, use_bias=False
                )
                x = gated(x + attend(nn.RMSNorm(dtype=x.dtype)(x)))
        return waves - scale * self.upsample(x, 1, 4, 3)


class LSTMDenoiser(_Plain):
    @nn.nowrap
    def network(self, x: Array, meta: Array, train: bool) -> Array:
        for _ in range(3):
            x = nn.RNN(nn.OptimizedLSTMCell(64, dtype=self.dtype))(x)
        return nn.Dense(1)(x)
