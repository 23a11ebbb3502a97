"""DSE-ResNet (Li Jiahao, master's thesis, 2023): a residual network over the (time, lead) plane.

A 12 x 12 stem with batch norm leads to ten residual blocks of two 32 x 1 convolutions, which all
leads share, and a global average. A detached branch takes the stem's output through ReLU, a global
average and four dense layers, and is added to the trunk's features. Age and sex join before the
last layer. The first block is convolution, batch norm, ReLU, dropout and convolution, and the
others begin with another batch norm and ReLU. Shortcuts max-pool, and pad their channels with
zeros.

The `block_` presets are the five models of the thesis's lead-redundancy study. They take a Block,
whose slices are the stem's input channels, and follow table 4.3, which has a sixth stride of 2.
Their mean macro F1 on the merged set is 0.761. The ensemble of ten DSE-ResNets has an F1 of 0.843
on the first 500 CPSC2018 records, and 0.817 on the hidden set. We have reproduced neither.

Where the thesis leaves it open, we decided as follows:

- The filter is of third order, and runs forwards and backwards.
- The last slice is padded with zeros after normalisation, and a long record's prediction is the
  mean of its slices' probabilities.
- A record with several labels is trained on the first, and a tied vote goes to the higher mean.
- The branch's widths are an eighth, a quarter, a half and all of the trunk's last width.
- The trunk ends in batch norm and ReLU, as pre-activation blocks need. Batch norm's momentum is
  0.9.
- Convolutions have "same" padding, no bias and He's normal weights.
- Age and sex are scaled so that 0 means unknown, and pass a layer of 16 with ReLU.
- The batch size is 16, and the epoch of the lowest validation loss is kept.
- `block_se_resnet` has an SE ratio of 4. An LSTM reads all leads' channels in each step, and its
  last output is the features.
"""

from typing import Annotated, Literal

import flax.linen as nn
from jaxtyping import Array, Float
from pydantic import AfterValidator, NonNegativeInt, PositiveInt

from ecgjax.models._common import (
    Logits,
    Meta,
    Options,
    Presets,
    Rate,
    Signal,
    as_signal,
    with_patient,
)
from ecgjax.nn._blocks import DetachedSE, ResidualBlock, batch_norm
from ecgjax.nn._mode import Mode, as_mode, lean_block
from ecgjax.nn._pool import global_average
from ecgjax.nn._recurrent import Recurrent
from ecgjax.nn.conv._layers import Algorithm, PlaneConv


def _widening(widths: tuple[int, ...]) -> tuple[int, ...]:
    if not widths or list(widths) != sorted(widths):
        raise ValueError("give at least one width, and none smaller than the one before")
    return widths


class DSEResNet(nn.Module):
    """A residual network over (time, lead), with a detached SE branch. Defaults are the paper's.

    Attributes:
        num_classes: number of logits.
        widths: channels of each residual block. Every second block halves the length.
        kernel_size: taps of the blocks' convolutions, which all leads share.
        stem_size: the stem's kernel, (time, lead).
        stem_stride: the stem's stride, (time, lead). The blocks' cost falls with both.
        dropout: rate inside each block.
        extra_stride: the block, counted from 1, whose second convolution halves the length too.
        se_ratio: reduction of a squeeze-and-excitation in each block; 0 leaves it out.
        detached_se: whether to add the detached squeeze-and-excitation (DSE) branch.
        readout: how the trunk's output becomes features.
        units: the LSTM's width, in each direction.
        meta_features: width of the layer on age and sex; 0 leaves them out.
        conv: the convolution algorithm. Weights do not depend on it.
    """

    num_classes: PositiveInt
    widths: Annotated[tuple[PositiveInt, ...], AfterValidator(_widening)] = (
        12, 12, 24, 24, 48, 48, 96, 96, 192, 192,
    )  # fmt: skip
    kernel_size: PositiveInt = 32
    stem_size: tuple[PositiveInt, PositiveInt] = (12, 12)
    stem_stride: tuple[PositiveInt, PositiveInt] = (1, 1)
    dropout: Rate = 0.3
    meta_features: NonNegativeInt = 16
    conv: Algorithm = "auto"
    extra_stride: NonNegativeInt = 0
    se_ratio: NonNegativeInt = 0
    detached_se: bool = True
    readout: Literal["average", "lstm", "bilstm"] = "average"
    units: PositiveInt = 64

    @nn.compact
    def __call__(self, signal: Signal, meta: Meta = None, train: bool | Mode = False) -> Logits:
        """`signal` may also be Blocks: (batch, time, lead, slice)."""
        mode = as_mode(train, self.dropout)
        plane = as_signal(signal, mode, blocks=True)
        batch = plane.shape[0]

        x = PlaneConv(self.widths[0], self.stem_size, self.stem_stride, self.conv, name="stem")(
            plane
        )
        x = stem = batch_norm(mode, "stem_norm")(x)
        for number, width in enumerate(self.widths, 1):
            x = lean_block(mode, ResidualBlock, x)(
                width,
                self.kernel_size,
                strides=(2 - number % 2, 2 if number == self.extra_stride else 1),
                preactivate=number > 1,
                se_ratio=self.se_ratio,
                records=batch,
                algorithm=self.conv,
                name=f"block{number}",
            )(x, mode)
        features = self._read_out(nn.relu(batch_norm(mode, "final_norm")(x)), batch)

        if self.detached_se:
            widths = tuple(max(features.shape[1] // divisor, 1) for divisor in (8, 4, 2, 1))
            features += DetachedSE(widths, name="dse")(stem, batch)
        features = with_patient(features, meta, self.meta_features)
        return nn.Dense(self.num_classes, name="head")(features)

    def _read_out(
        self, x: Float[Array, "time channel row"], batch: int
    ) -> Float[Array, "batch feature"]:
        if self.readout == "average":
            return global_average(x, batch)
        steps = x.reshape(len(x), x.shape[1], batch, -1).swapaxes(2, 3)
        layer = Recurrent("lstm", self.units, self.readout == "bilstm", name="lstm")
        _, last = layer(steps.reshape(len(x), 1, -1, batch))
        return last[0].T


_TABLE_4_3: Options = {"extra_stride": 4, "dropout": 0.4, "detached_se": False}

PRESETS: Presets = {
    "dse_resnet": {},
    "block_dse_resnet": _TABLE_4_3 | {"detached_se": True},
    "block_resnet": _TABLE_4_3,
    "block_resnet_lstm": _TABLE_4_3 | {"readout": "lstm"},
    "block_resnet_bilstm": _TABLE_4_3 | {"readout": "bilstm"},
    "block_se_resnet": _TABLE_4_3 | {"se_ratio": 4},
}
