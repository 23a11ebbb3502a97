"""DRSL, a residual shrinkage network with an LSTM, and its ablations (Gong and Gao, 2023).

A block soft-thresholds each channel by a learned fraction of its largest magnitude. `idrsn` has no
LSTM. `drsn` has none either, and takes the mean magnitude and ReLU. We decided as follows:

- Dropping each record's first three annotations and its last gives the paper's beat counts exactly.
- The first block of a pair has stride 2 and the new width. Batch norm and the activation come
  before each convolution, and shortcuts max-pool and pad with zeros.
- Min-max scales each beat to [-3, 3].
- The recipe trains with a shift of up to 8 samples, AdamW on a cosine schedule, class weights and
  an EMA of the weights. Its comment gives the paper's settings.
"""

from typing import Literal

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float
from pydantic import NonNegativeInt, PositiveInt

from ecgjax.models._common import Logits, Meta, Presets, Rate, Signal, Sizes, as_signal
from ecgjax.nn._blocks import batch_norm
from ecgjax.nn._dropout import drop
from ecgjax.nn._mode import Mode, as_mode
from ecgjax.nn._pool import halve
from ecgjax.nn._recurrent import Recurrent
from ecgjax.nn._shrinkage import Shrinkage, Squeeze
from ecgjax.nn.conv._layers import Algorithm, BiasedConv, Conv


class _Block(nn.Module):
    """Two pre-activated convolutions and a shrinkage, beside a shortcut without weights."""

    features: int
    stride: int
    squeeze: Squeeze
    ratio: int
    activation: str
    algorithm: Algorithm

    @nn.compact
    def __call__(
        self, x: Float[Array, "time channel batch"], mode: Mode
    ) -> Float[Array, "out feature batch"]:
        y, activate = x, getattr(nn, self.activation)
        for number, stride in ((1, self.stride), (2, 1)):
            y = activate(batch_norm(mode, f"norm{number}")(y))
            y = Conv(self.features, 3, stride, self.algorithm, name=f"conv{number}")(y)
        y = Shrinkage(self.squeeze, self.ratio, activate, name="shrinkage")(y)
        x = (halve(x) if self.stride == 2 else x)[:, : self.features]
        return y + jnp.pad(x, ((0, 0), (0, self.features - x.shape[1]), (0, 0)))


class DRSL(nn.Module):
    """A convolution, pairs of shrinkage blocks, an LSTM and two dense layers.

    Attributes:
        num_classes: number of logits.
        widths: channels of each pair of blocks, the first of which has stride 2.
        squeeze: which magnitude over time a channel's threshold is a fraction of.
        se_ratio: by how much the thresholds' hidden layer is narrower than the block.
        activation: everywhere but after the first convolution, which has tanh.
        units: the LSTM's width; 0 leaves it out.
        hidden: width of the hidden layer.
        dropout: rate before the hidden layer. The paper has none.
        conv: the convolution algorithm. Weights do not depend on it.
    """

    num_classes: PositiveInt
    widths: Sizes = (8, 16, 32, 64, 128)
    squeeze: Squeeze = "max"
    se_ratio: PositiveInt = 16
    activation: Literal["leaky_relu", "relu"] = "leaky_relu"
    units: NonNegativeInt = 32
    hidden: PositiveInt = 32
    dropout: Rate = 0.0
    conv: Algorithm = "auto"

    @nn.compact
    def __call__(self, signal: Signal, meta: Meta = None, train: bool | Mode = False) -> Logits:
        mode, activate = as_mode(train, self.dropout), getattr(nn, self.activation)
        x = as_signal(signal, mode).transpose(1, 2, 0)
        x = jnp.tanh(halve(BiasedConv(self.widths[0], 3, 1, self.conv, name="stem")(x)))
        options = self.squeeze, self.se_ratio, self.activation, self.conv
        for index in range(2 * len(self.widths)):
            width, stride = self.widths[index // 2], 2 - index % 2
            x = mode.block(_Block)(width, stride, *options, name=f"block{index + 1}")(x, mode)
        x = activate(batch_norm(mode, "norm")(x))
        if self.units:
            x = Recurrent("lstm", self.units, False, name="lstm")(x[:, None])[0][:, 0]
        features = drop(self, activate(x.mean(axis=0, dtype=jnp.float32)), mode).T
        features = activate(nn.Dense(self.hidden, name="hidden")(features))
        return nn.Dense(self.num_classes, name="head")(features)


PRESETS: Presets = {
    "drsl": {},
    "idrsn": {"units": 0},
    "drsn": {"units": 0, "squeeze": "average", "activation": "relu"},
}
