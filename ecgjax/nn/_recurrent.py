"""LSTM and GRU layers. All branches and both directions advance in one scan."""

from collections.abc import Callable
from typing import Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ecgjax.nn._dense import branch_kernel
from ecgjax.nn._recurrences import all_steps, gru, lstm

Cell = Literal["lstm", "gru"]

_CELLS: dict[str, Callable[..., Array]] = {"lstm": lstm, "gru": gru}
_GATES = {"lstm": 4, "gru": 3}


class Recurrent(nn.Module):
    """One LSTM or GRU layer, with PyTorch's equations and gate order, and weights per branch.

    The input projection of all gates is one matmul ahead of the scan. Inside, features are last, so
    that steps and records together are that matmul's rows. The state is float32.
    """

    cell: Cell
    units: int
    bidirectional: bool

    @nn.compact
    def __call__(
        self, x: Float[Array, "time branch channel batch"]
    ) -> tuple[Float[Array, "time branch feature batch"], Float[Array, "branch feature batch"]]:
        """Every step's output, and each direction's last. Forward features come first."""
        _, branches, channels, _ = x.shape
        ways, gates = 1 + self.bidirectional, _GATES[self.cell] * self.units
        lanes = branches * ways
        kernel = self.param("kernel", branch_kernel, (lanes, channels, gates))
        loop = self.param("recurrent_kernel", branch_kernel, (lanes, self.units, gates))
        biases = [self.param("bias", self._first_bias, lanes)]
        if self.cell == "gru":
            biases += [self.param("recurrent_bias", nn.initializers.zeros, (lanes * self.units,))]

        def branch(x: Array, kernel: Array, *rest: Array) -> tuple[Array, Array]:
            x = x.swapaxes(1, 2)
            drive = [all_steps(x, kernel[way]).astype(jnp.float32) for way in range(ways)]
            if not self.bidirectional:
                outputs = _CELLS[self.cell](drive[0], *(weights[0] for weights in rest))
                return outputs.swapaxes(1, 2), outputs[-1].T
            onward, back = jax.vmap(_CELLS[self.cell])(jnp.stack([drive[0], drive[1][::-1]]), *rest)
            outputs = jnp.concatenate([onward, back[::-1]], axis=2)
            return outputs.swapaxes(1, 2), jnp.concatenate([onward[-1], back[-1]], axis=1).T

        weights = [
            kernel.astype(x.dtype).reshape(branches, ways, channels, gates),
            loop.reshape(branches, ways, self.units, gates),
            *(bias.reshape(branches, ways, -1) for bias in biases),
        ]
        if branches > 1:
            return jax.vmap(branch, (1, *[0] * len(weights)), (1, 0))(x, *weights)
        # Moving an axis of one costs XLA a copy.
        outputs, last = branch(x[:, 0], *(each[0] for each in weights))
        return outputs[:, None], last[None]

    def _first_bias(self, _key: Array, lanes: int) -> Array:
        """The initial bias: 1 for the forget or update gate. Flat, to escape weight decay."""
        gate = jnp.arange(_GATES[self.cell] * self.units) // self.units
        return jnp.tile((gate == 1).astype(jnp.float32), lanes)
