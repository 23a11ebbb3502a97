"""A multilayer perceptron (MLP), for recipes with `[features]`."""

import flax.linen as nn
from pydantic import PositiveInt

from ecgjax.models._common import Logits, Meta, Rate, Signal, Sizes, as_signal
from ecgjax.nn._dropout import drop
from ecgjax.nn._mode import Mode, as_mode


class MLP(nn.Module):
    """Dense layers with ReLU on the flattened input. It does not use age and sex.

    Attributes:
        num_classes: number of logits.
        widths: units of each hidden layer.
        dropout: rate before the last layer.
    """

    num_classes: PositiveInt
    widths: Sizes = (32,)
    dropout: Rate = 0.0

    @nn.compact
    def __call__(self, signal: Signal, meta: Meta = None, train: bool | Mode = False) -> Logits:
        mode = as_mode(train, self.dropout)
        x = as_signal(signal, mode)
        x = x.reshape(len(x), -1)
        for number, width in enumerate(self.widths, 1):
            x = nn.relu(nn.Dense(width, dtype=mode.dtype, name=f"hidden{number}")(x))
        return nn.Dense(self.num_classes, name="head")(drop(self, x.T, mode).T)
