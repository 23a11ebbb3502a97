"""The plain 1-D ResNet, with the leads as channels, and state-space layers that may follow it."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float
from pydantic import NonNegativeFloat, NonNegativeInt, PositiveInt

from ecgjax.models._common import (
    Logits,
    Meta,
    Presets,
    Rate,
    Signal,
    as_signal,
    compressed,
    with_patient,
)
from ecgjax.nn._blocks import BasicBlock
from ecgjax.nn._dropout import drop
from ecgjax.nn._mode import Mode, as_mode
from ecgjax.nn._norm import batch_norm
from ecgjax.nn._pool import global_max
from ecgjax.nn._state_space import StateSpaceBlock
from ecgjax.nn.conv._layers import Algorithm, Conv

_SMALL = nn.initializers.normal(0.002)  # so that the first answers are the last layer's bias

PRESETS: Presets = {
    "resnet1d": {},
    "resnet1d_s4": {"widths": (64, 96), "state_layers": 3},
    # Mehari and Strodthoff (2023)
    "s4": {
        "stem_width": 512,
        "stem_size": 1,
        "stem_stride": 1,
        "widths": (),
        "state_layers": 4,
        "gated": True,
        "state_dropout": True,
        "head_width": 0,
        "compress": 0.0,
    },
}


class ResNet1D(nn.Module):
    """A stem, residual blocks of stride 2, state-space blocks, and each channel's mean and maximum.

    Attributes:
        num_classes: number of logits.
        stem_width: channels of the first convolution.
        stem_size: its taps.
        stem_stride: its stride.
        widths: channels of each residual block.
        kernel_sizes: taps of a block's two convolutions.
        state_layers: how many state-space blocks follow. Each sees the whole slice.
        state: real numbers in each channel's state.
        gated: whether those blocks mix their channels by a gated linear unit.
        state_dropout: whether they have dropout too.
        head_width: channels of a pointwise layer before the pooling; 0 leaves it out.
        compress: input beyond 1 / `compress` grows as its square root; 0 leaves it as it is.
        dropout: rate before the last layer.
        meta_features: width of the layer on age and sex; 0 leaves them out.
        conv: the convolution algorithm. Weights do not depend on it.
    """

    num_classes: PositiveInt
    stem_width: PositiveInt = 48
    stem_size: PositiveInt = 7
    stem_stride: PositiveInt = 2
    widths: tuple[PositiveInt, ...] = (48, 64, 96, 128)
    kernel_sizes: tuple[PositiveInt, PositiveInt] = (5, 3)
    state_layers: NonNegativeInt = 0
    state: PositiveInt = 8
    gated: bool = False
    state_dropout: bool = False
    head_width: NonNegativeInt = 256
    compress: NonNegativeFloat = 4.0
    dropout: Rate = 0.2
    meta_features: NonNegativeInt = 0
    conv: Algorithm = "auto"

    @nn.compact
    def __call__(self, signal: Signal, meta: Meta = None, train: bool | Mode = False) -> Logits:
        mode = as_mode(train, self.dropout)
        x = compressed(as_signal(signal, mode).transpose(1, 2, 0), self.compress)
        x = Conv(self.stem_width, self.stem_size, self.stem_stride, self.conv, name="stem")(x)
        x = nn.relu(batch_norm(mode, "stem_norm")(x))
        for number, width in enumerate(self.widths, 1):
            block = mode.block(BasicBlock)
            x = block(width, self.kernel_sizes, 2, self.conv, name=f"block{number}")(x, mode)
        if self.state_layers:
            x = self._through_states(x, mode)
        if self.head_width:
            x = Conv(self.head_width, 1, 1, self.conv, name="widen")(x)
            x = nn.relu(batch_norm(mode, "widen_norm")(x))
        pooled = jnp.concatenate([x.mean(axis=0, dtype=jnp.float32), global_max(x)])
        pooled = batch_norm(mode.replace(dtype="float32"), "pooled_norm")(pooled[None])[0]
        features = with_patient(drop(self, pooled, mode).T, meta, self.meta_features)
        return nn.Dense(self.num_classes, kernel_init=_SMALL, name="head")(features)

    def _through_states(
        self, x: Float[Array, "time channel batch"], mode: Mode
    ) -> Float[Array, "time channel batch"]:
        y, inner = x.swapaxes(0, 1), mode if self.state_dropout else mode.replace(dropout=None)
        for number in range(1, self.state_layers + 1):
            block = mode.block(StateSpaceBlock)
            y = block(self.state, self.gated, self.conv, name=f"state{number}")(y, inner)
        return batch_norm(mode, "state_norm", axis=0)(y).swapaxes(0, 1)
