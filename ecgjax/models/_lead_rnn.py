"""The LSTM and GRU models of Gao and Pan: recurrent layers on frames of raw samples.

The layers are bidirectional, and their sizes are ours. Without attention, a branch gives each
direction's last output. With attention, which we made additive, a dense layer also takes the
outputs' mean and maximum. In the report, `lstm_v1` failed to learn, and GRU V3 has a micro F1 of
0.885, which we have not reproduced.
"""

from typing import Literal

import flax.linen as nn
from pydantic import NonNegativeInt, PositiveInt

from ecgjax.models._common import Logits, Meta, Presets, Rate, Signal, as_signal, two_layer_head
from ecgjax.nn._branches import Attention, RecurrentBranches, frames
from ecgjax.nn._mode import Mode, as_mode
from ecgjax.nn._recurrent import Cell


class LeadRNN(nn.Module):
    """Bidirectional LSTMs or GRUs on frames of raw samples. The defaults are GRU V1's.

    Attributes:
        num_classes: number of logits.
        cell: the kind of recurrent layer.
        frame: how many samples of a lead make one step.
        branches: one for each lead, with "unshared" or "shared" weights; or a
            "single" one that reads all leads at once.
        units: each layer's width, in each direction.
        layers: how many bidirectional layers there are.
        attention: whether it is "before" or "after" those layers.
        hidden: width of the hidden dense layer.
        dropout: rate between the layers and after them.
        meta_features: width of the layer on age and sex; 0 leaves them out.
    """

    num_classes: PositiveInt
    cell: Cell = "gru"
    frame: PositiveInt = 500
    branches: Literal["unshared", "shared", "single"] = "unshared"
    units: PositiveInt = 64
    layers: PositiveInt = 2
    attention: Attention = "none"
    hidden: PositiveInt = 128
    dropout: Rate = 0.3
    meta_features: NonNegativeInt = 0

    @nn.compact
    def __call__(self, signal: Signal, meta: Meta = None, train: bool | Mode = False) -> Logits:
        mode = as_mode(train, self.dropout)
        x = frames(as_signal(signal, mode).transpose(1, 2, 0), self.frame)
        steps, batch = len(x), x.shape[3]
        if self.branches == "shared":
            x = x.transpose(0, 2, 3, 1).reshape(steps, 1, self.frame, -1)
        elif self.branches == "single":
            x = x.reshape(steps, 1, -1, batch)
        rnn = mode.block(RecurrentBranches)(
            self.cell, self.units, self.layers, self.attention, name="rnn"
        )
        return two_layer_head(self, rnn(x, mode).reshape(batch, -1), meta, mode)


PRESETS: Presets = {
    "lstm_v1": {"cell": "lstm", "frame": 1, "branches": "single"},
    "lstm_v2": {"cell": "lstm"},
    "gru_v1": {},
    "gru_v2_1": {"attention": "after"},
    "gru_v2_2": {"attention": "before"},
    "gru_v3": {"attention": "after", "meta_features": 16},
}
