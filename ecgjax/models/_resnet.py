"""One-dimensional ResNet, ResNeXt and SEResNet (Gao and Pan), with the leads as channels.

A stem of stride 2 and a max-pool lead to four stages of bottleneck blocks and a global average. The
report gives no kernel sizes, so we chose them. We also chose the SE ratio, the max-pool of 2, the
stride on a block's second convolution, and dropout ahead of its third. The report's "Basic" models
have `meta_features` of 0. SEResNet-50 has a micro F1 of 0.914 on the Hefei Hi-Tech Cup's data,
which we do not have.

For training all of their models, we decided on batches of 64, lead gains of up to 1.1 and offsets
of up to 0.1 mV. The class weights, 1 / ln(count), take a count below 3 as 3. The report gives the
better test score of its best and its last epoch, and we score only the one that validation chose.
"""

import flax.linen as nn
from jaxtyping import Array, Float
from pydantic import NonNegativeInt, PositiveInt

from ecgjax.models._common import (
    Logits,
    Meta,
    Presets,
    Rate,
    Signal,
    Sizes,
    Triple,
    as_signal,
    with_patient,
)
from ecgjax.nn._blocks import Bottleneck, batch_norm
from ecgjax.nn._mode import Mode, as_mode
from ecgjax.nn._pool import global_average, halve
from ecgjax.nn.conv._layers import Algorithm, Conv

_EXPANSION = 4


class ResNet(nn.Module):
    """A 1-D ResNet of bottleneck blocks. The defaults are ResNet-50's.

    Attributes:
        num_classes: number of logits.
        depths: blocks in each stage. Each stage but the first halves the length.
        width: channels of the stem, and of each group inside the first stage. Stages double it,
            and blocks put out four times as many.
        groups: channel groups of each block's second convolution.
        stem_size: taps of the stem.
        kernel_sizes: taps of each block's three convolutions.
        se_ratio: reduction of a squeeze-and-excitation in each block; 0 leaves it out.
        dropout: rate inside each block.
        meta_features: width of the layer on age and sex; 0 gives the paper's "Basic" model.
        conv: the convolution algorithm. Weights do not depend on it.
    """

    num_classes: PositiveInt
    depths: Sizes = (3, 4, 6, 3)
    width: PositiveInt = 64
    groups: PositiveInt = 1
    stem_size: PositiveInt = 15
    kernel_sizes: Triple = (7, 11, 7)
    se_ratio: NonNegativeInt = 0
    dropout: Rate = 0.2
    meta_features: NonNegativeInt = 16
    conv: Algorithm = "auto"

    @nn.compact
    def __call__(self, signal: Signal, meta: Meta = None, train: bool | Mode = False) -> Logits:
        x = self._trunk(signal, as_mode(train, self.dropout))
        features = with_patient(global_average(x, x.shape[2]), meta, self.meta_features)
        return nn.Dense(self.num_classes, name="head")(features)

    def _trunk(self, signal: Signal, mode: Mode) -> Float[Array, "out channel batch"]:
        x = as_signal(signal, mode).transpose(1, 2, 0)
        x = Conv(self.width, self.stem_size, 2, self.conv, name="stem")(x)
        x = halve(nn.relu(batch_norm(mode, "stem_norm")(x)))
        for stage, depth in enumerate(self.depths):
            for index in range(depth):
                x = mode.block(Bottleneck)(
                    inner=self.width * 2**stage * self.groups,
                    features=self.width * 2**stage * _EXPANSION,
                    taps=(self.kernel_sizes,),
                    stride=2 if stage and not index else 1,
                    groups=self.groups,
                    se_ratio=self.se_ratio,
                    records=x.shape[2],
                    algorithm=self.conv,
                    name=f"stage{stage + 1}_block{index + 1}",
                )(x, mode)
        return x


_DEPTHS_101 = (3, 4, 23, 3)

PRESETS: Presets = {
    "resnet50": {},
    "resnet101": {"depths": _DEPTHS_101},
    "resnext50": {"groups": 2},
    "resnext101": {"depths": _DEPTHS_101, "groups": 4},
    "seresnet50": {"se_ratio": 16},
    "seresnet101": {"depths": _DEPTHS_101, "se_ratio": 16},
}
