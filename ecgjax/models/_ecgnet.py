"""ECGNet (Gao and Pan): SE blocks shared by all leads, then blocks with the leads as channels.

The widths and the numbers of blocks are our choice, as is keeping all three branches in V3. The
report's V3 has a micro F1 of 0.915, which we have not reproduced.
"""

from typing import Annotated

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array
from pydantic import Field, NonNegativeInt, PositiveInt

from ecgjax.models._common import (
    Logits,
    Meta,
    Presets,
    Rate,
    Signal,
    Sizes,
    as_signal,
    with_patient,
)
from ecgjax.nn._blocks import Bottleneck, batch_norm
from ecgjax.nn._dropout import drop
from ecgjax.nn._mode import Mode, as_mode
from ecgjax.nn._pool import global_average, halve
from ecgjax.nn.conv._layers import Algorithm, Conv

Strides = Annotated[tuple[Annotated[int, Field(ge=1, le=4)], ...], Field(min_length=1)]


class ECGNet(nn.Module):
    """Bottleneck SE blocks on each lead, then across the leads. The defaults are V1's.

    Attributes:
        num_classes: number of logits.
        stem_sizes: taps of each convolution of the stem, all of stride 2.
        stem_dropout: whether dropout follows the stem's max-pool.
        kernel_sizes: the taps of each branch. Branches meet only at the last layer.
        width: channels per lead in the stem and the shared blocks.
        lead_strides: the stride of each block that the leads share.
        merged_width: channels of the later blocks.
        merged_strides: the stride of each of those.
        se_ratio: reduction of the squeeze-and-excitation in each block; 0 leaves it out.
        dropout: rate inside each block.
        meta_features: width of the layer on age and sex; 0 gives the paper's "Basic" model.
        conv: the convolution algorithm. Weights do not depend on it.
    """

    num_classes: PositiveInt
    stem_sizes: Sizes = (50,)
    stem_dropout: bool = False
    kernel_sizes: Sizes = (5,)
    width: PositiveInt = 32
    lead_strides: Strides = (2, 1, 2, 1)
    merged_width: PositiveInt = 256
    merged_strides: Strides = (2, 1, 1, 1, 1, 1)
    se_ratio: NonNegativeInt = 16
    dropout: Rate = 0.2
    meta_features: NonNegativeInt = 16
    conv: Algorithm = "auto"

    @nn.compact
    def __call__(self, signal: Signal, meta: Meta = None, train: bool | Mode = False) -> Logits:
        mode = as_mode(train, self.dropout)
        plane = as_signal(signal, mode)
        batch, time, _ = plane.shape

        x = plane.swapaxes(0, 1).reshape(time, 1, -1)  # each lead is a record of one channel
        for number, taps in enumerate(self.stem_sizes, 1):
            x = Conv(self.width, taps, 2, self.conv, name=f"stem{number}")(x)
            x = nn.relu(batch_norm(mode, f"stem_norm{number}")(x))
        x = drop(self, halve(x), mode) if self.stem_dropout else halve(x)

        x = jnp.tile(x, (1, len(self.kernel_sizes), 1))
        x = self._blocks("lead", x, self.width, self.lead_strides, batch, mode)
        x = x.reshape(len(x), x.shape[1], batch, -1).swapaxes(2, 3).reshape(len(x), -1, batch)
        x = self._blocks("merged", x, self.merged_width, self.merged_strides, batch, mode)

        features = with_patient(global_average(x, batch), meta, self.meta_features)
        return nn.Dense(self.num_classes, name="head")(features)

    def _blocks(
        self, name: str, x: Array, width: int, strides: tuple[int, ...], batch: int, mode: Mode
    ) -> Array:
        for number, stride in enumerate(strides, 1):
            x = mode.block(Bottleneck)(
                inner=width,
                features=width,
                taps=tuple((taps, taps, taps) for taps in self.kernel_sizes),
                stride=stride,
                groups=1,
                se_ratio=self.se_ratio,
                records=batch,
                algorithm=self.conv,
                name=f"{name}_block{number}",
            )(x, mode)
        return x


PRESETS: Presets = {
    "ecgnet_v1": {},
    "ecgnet_v2": {"kernel_sizes": (3, 5, 7)},
    "ecgnet_v3": {
        "kernel_sizes": (3, 5, 7),
        "stem_sizes": (50, 16),
        "stem_dropout": True,
        "lead_strides": (2, 1),
        "merged_strides": (2, 2, 2, 2),
    },
}
