"""SEResNet-GRU (Gao and Pan): recurrent branches on the pooled features of an SEResNet-50."""

import flax.linen as nn
import jax.numpy as jnp
from pydantic import NonNegativeInt, PositiveInt

from ecgjax.models._common import Logits, Meta, Presets, Signal, two_layer_head
from ecgjax.models._resnet import ResNet
from ecgjax.nn._branches import RecurrentBranches, frames
from ecgjax.nn._mode import Mode, as_mode
from ecgjax.nn._pool import average_to


class ResNetGRU(ResNet):
    """GRUs on an SEResNet's features. The defaults are V1's. It also has ResNet's options.

    Attributes:
        bins: how many spans of time the trunk's output is averaged to.
        branches: among how many GRUs those features are divided, span by span.
        frame: how many of its features a GRU reads in a step.
        units: each GRU layer's width, in each direction.
        layers: the number of layers in each GRU.
        hidden: width of the hidden dense layer.
    """

    se_ratio: NonNegativeInt = 16
    bins: PositiveInt = 1
    branches: PositiveInt = 1
    frame: PositiveInt = 64
    units: PositiveInt = 64
    layers: PositiveInt = 2
    hidden: PositiveInt = 128

    @nn.compact
    def __call__(self, signal: Signal, meta: Meta = None, train: bool | Mode = False) -> Logits:
        mode = as_mode(train, self.dropout)
        x = average_to(self._trunk(signal, mode), self.bins)
        batch = x.shape[2]
        x = jnp.pad(x.reshape(-1, batch), ((0, -self.bins * x.shape[1] % self.branches), (0, 0)))
        x = frames(x.reshape(self.branches, -1, batch).swapaxes(0, 1), self.frame)
        gru = mode.block(RecurrentBranches)("gru", self.units, self.layers, "after", name="gru")
        return two_layer_head(self, gru(x, mode), meta, mode)


PRESETS: Presets = {
    "seresnet_gru_v1": {},
    "seresnet_gru_v2": {"bins": 8, "branches": 8},
    "seresnet_gru_v3": {"branches": 8},
}
