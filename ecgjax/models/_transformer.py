"""A 1-D vision transformer (ViT; Dosovitskiy et al., 2021), on patches that span all leads.

`vit_tiny` suits a CPU. `vit_xs`, `vit_small` and `vit_base` (ViT-B) have patches of 50 ms at
100 Hz. They want an accelerator, and we have trained none of them.
"""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Int
from pydantic import NonNegativeFloat, NonNegativeInt, PositiveInt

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
from ecgjax.nn._attention import TransformerBlock, positions
from ecgjax.nn._dropout import drop
from ecgjax.nn._mode import Mode, as_mode

_PATCH_INIT = nn.initializers.variance_scaling(16, "fan_in", "truncated_normal")  # as mV are small

PRESETS: Presets = {
    "vit_tiny": {},
    "vit_xs": {"patch": 5, "width": 192, "depth": 8, "heads": 4},
    "vit_small": {"patch": 5, "width": 384, "depth": 8, "heads": 6},
    "vit_base": {"patch": 5, "width": 768, "depth": 12, "heads": 12},
}


class Transformer(nn.Module):
    """A dense layer on each patch, sinusoidal positions, encoder blocks, and the tokens' mean.

    Attributes:
        num_classes: number of logits.
        patch: samples in a token. The end of a slice is padded to a whole patch.
        width: channels of a token.
        depth: number of blocks.
        heads: attention heads. Their number must divide `width`.
        expansion: the hidden width of a block's MLP, as a multiple of `width`.
        compress: input beyond 1 / `compress` grows as its square root; 0 leaves it as it is.
        dropout: rate before the last layer.
        meta_features: width of the layer on age and sex; 0 leaves them out.
    """

    num_classes: PositiveInt
    patch: PositiveInt = 8
    width: PositiveInt = 96
    depth: PositiveInt = 4
    heads: PositiveInt = 3
    expansion: PositiveInt = 4
    compress: NonNegativeFloat = 4.0
    dropout: Rate = 0.1
    meta_features: NonNegativeInt = 0

    @nn.compact
    def __call__(
        self,
        signal: Signal,
        meta: Meta = None,
        train: bool | Mode = False,
        kept: Int[Array, "batch token"] | None = None,  # the only tokens to see, in pretraining
    ) -> Logits:
        mode = as_mode(train, self.dropout)
        x = compressed(as_signal(signal, mode), self.compress)
        x = jnp.pad(x, ((0, 0), (0, -x.shape[1] % self.patch), (0, 0)))
        x = x.reshape(len(x), -1, self.patch * x.shape[2])
        x = nn.Dense(self.width, dtype=x.dtype, kernel_init=_PATCH_INIT, name="patches")(x)
        x = x + jnp.asarray(positions(*x.shape[1:]), x.dtype)[None]
        x = x if kept is None else jnp.take_along_axis(x, kept[:, :, None], axis=1)
        for number in range(1, self.depth + 1):
            x = mode.block(TransformerBlock)(self.heads, self.expansion, name=f"block{number}")(x)
        x = nn.LayerNorm(name="norm")(x.astype(jnp.float32))
        expose(self, "steps", x.transpose(1, 2, 0))
        expose(self, "pooled", pooled := x.mean(axis=1))
        features = with_patient(drop(self, pooled.T, mode).T, meta, self.meta_features)
        return nn.Dense(self.num_classes, kernel_init=HEAD_INIT, name="head")(features)
