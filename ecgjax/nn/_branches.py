"""Recurrent branches over frames, with attention (Gao and Pan)."""

from typing import Literal

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from ecgjax.nn._dense import BranchDense
from ecgjax.nn._dropout import drop
from ecgjax.nn._mode import Mode
from ecgjax.nn._recurrent import Cell, Recurrent

Attention = Literal["none", "before", "after"]


def frames(
    x: Float[Array, "time branch batch"], size: int
) -> Float[Array, "step branch size batch"]:
    """Cut time into consecutive frames of `size` samples. The last is padded with zeros."""
    x = jnp.pad(x, ((0, -len(x) % size), (0, 0), (0, 0)))
    return x.reshape(-1, size, *x.shape[1:]).swapaxes(1, 2)


class RecurrentBranches(nn.Module):
    """Bidirectional recurrent layers on each branch, which give one summary vector per branch.

    Without attention, the summary is each direction's last output. With attention, a dense layer
    takes the outputs' mean and maximum over time, together with their attended sum ("after"), or
    with the last outputs on attended frames ("before").
    """

    cell: Cell
    units: int
    layers: int
    attention: Attention

    @nn.compact
    def __call__(
        self, x: Float[Array, "step branch channel batch"], mode: Mode
    ) -> Float[Array, "batch branch feature"]:
        if self.attention == "before":
            x = x * len(x) * self._attend(x)
        for number in range(1, self.layers + 1):
            x = drop(self, x, mode) if number > 1 else x
            layer = Recurrent(self.cell, self.units, bidirectional=True, name=f"layer{number}")
            x, summary = layer(x.astype(mode.dtype))
        if self.attention == "none":
            return summary.transpose(2, 0, 1)
        if self.attention == "after":
            summary = (x * self._attend(x)).sum(axis=0)
        pooled = jnp.concatenate([summary, x.mean(axis=0), x.max(axis=0)], axis=1)
        return nn.relu(BranchDense(2 * self.units, name="merge")(pooled.transpose(2, 0, 1)))

    def _attend(
        self, x: Float[Array, "step branch channel batch"]
    ) -> Float[Array, "step branch 1 batch"]:
        """Additive attention: weights that sum to 1 over the steps."""
        hidden = jnp.tanh(BranchDense(self.units, name="attention")(x.transpose(0, 3, 1, 2)))
        return nn.softmax(BranchDense(1, name="score")(hidden), axis=0).transpose(0, 2, 3, 1)
