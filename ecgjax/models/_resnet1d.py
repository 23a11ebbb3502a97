"""The plain 1-D ResNet, with the leads as channels, and state-space layers that may follow it.

`s4` has the sizes of Mehari and Strodthoff (2023), with diagonal layers (S4D), batch norm and ReLU.
It wants an accelerator, and we have not trained it at that size. `resnet1d_s4` first shortens the
signal sixteen times, so that a CPU can afford its state-space layers.
"""

from types import SimpleNamespace

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float
from pydantic import NonNegativeFloat, NonNegativeInt, PositiveInt

from ecgjax._errors import EcgjaxError
from ecgjax.models._common import (
    HEAD_INIT,
    Logits,
    Meta,
    Presets,
    Rate,
    Signal,
    as_signal,
    compressed,
    expose,
    with_patient,
)
from ecgjax.nn._blocks import BasicBlock
from ecgjax.nn._dropout import drop
from ecgjax.nn._mode import Mode, apply_each, as_mode
from ecgjax.nn._norm import batch_norm
from ecgjax.nn._platform import cpu_barrier, is_channels_last
from ecgjax.nn._pool import global_max
from ecgjax.nn._state_space import StateSpaceBlock
from ecgjax.nn.conv._layers import Algorithm, Conv

PRESETS: Presets = {
    "resnet1d": {},
    "resnet1d_s4": {"widths": (48, 64, 128), "state_layers": 3},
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
        members: copies of the network, whose logits are averaged. In training, each takes a
            separate share of the batch, so they learn independently, like an ensemble.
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
    members: PositiveInt = 1
    compress: NonNegativeFloat = 4.0
    dropout: Rate = 0.2
    meta_features: NonNegativeInt = 0
    conv: Algorithm = "auto"

    @nn.compact
    def __call__(self, signal: Signal, meta: Meta = None, train: bool | Mode = False) -> Logits:
        mode, count = as_mode(train, self.dropout), self.members
        x = compressed(as_signal(signal, mode), self.compress)
        options = SimpleNamespace(
            **{name: getattr(self, name) for name in ResNet1D.__annotations__}
        )
        trunks = [_Trunk(options, name=f"member{place + 1}") for place in range(count)]
        if not mode.train or count == 1:
            features = jnp.concatenate([trunk(x, mode) for trunk in trunks], axis=1) / count
        elif len(x) % count:
            raise EcgjaxError(
                f"model.members = {count} does not divide the {len(x)} examples on a device; "
                "change train.batch_size"
            )
        else:  # an example has its member's features, and zeros for the others'
            shares = (x.reshape(-1, count, *x.shape[1:])[:, place] for place in range(count))
            outputs = apply_each(trunks, shares, mode)
            features = jnp.stack(outputs, axis=1)[:, :, None] * jnp.eye(count)[None, :, :, None]
            features = features.reshape(len(x), -1)
        expose(self, "pooled", features)
        features = with_patient(features, meta, self.meta_features)
        return nn.Dense(self.num_classes, kernel_init=HEAD_INIT, name="head")(features)


class _Trunk(nn.Module):
    """One ensemble member, up to its pooled features."""

    of: SimpleNamespace  # the model's options

    @nn.compact
    def __call__(
        self, signal: Float[Array, "batch time lead"], mode: Mode
    ) -> Float[Array, "batch feature"]:
        of, x = self.of, signal.transpose(1, 2, 0)
        x = Conv(of.stem_width, of.stem_size, of.stem_stride, of.conv, name="stem")(x)
        x = nn.relu(batch_norm(mode, "stem_norm")(x))
        for number, width in enumerate(of.widths, 1):
            block = mode.block(BasicBlock)
            x = block(width, of.kernel_sizes, 2, of.conv, name=f"block{number}")(x, mode)
        if of.state_layers:
            x, inner = _turned(x), mode if of.state_dropout else mode.replace(dropout=None)
            for number in range(1, of.state_layers + 1):
                layer = mode.block(StateSpaceBlock)
                x = layer(of.state, of.gated, of.conv, name=f"state{number}")(x, inner)
            x = _turned(batch_norm(mode, "state_norm", axis=0)(x))
        if of.head_width:
            x = Conv(of.head_width, 1, 1, of.conv, name="widen")(x)
            x = nn.relu(batch_norm(mode, "widen_norm")(x))
        pooled = jnp.concatenate([x.mean(axis=0, dtype=jnp.float32), global_max(x)])
        pooled = batch_norm(mode.replace(dtype="float32"), "pooled_norm")(pooled[None])[0]
        expose(self, "steps", x)
        return drop(self, pooled, mode).T


def _turned(x: Array) -> Array:
    """Swap time and channels. From channels last, that is slow if it is fused with arithmetic."""
    return cpu_barrier(cpu_barrier(x).swapaxes(0, 1)) if is_channels_last() else x.swapaxes(0, 1)
