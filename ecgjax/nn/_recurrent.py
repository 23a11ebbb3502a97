"""LSTM and GRU layers. All branches and both directions advance in one scan."""

from typing import Any, Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ecgjax.nn._dense import branch_kernel

Cell = Literal["lstm", "gru"]

_GATES = {"lstm": 4, "gru": 3}


class Recurrent(nn.Module):
    """One layer, with the equations and gate order of PyTorch's. Each branch has its own weights.

    The input's part of every gate is one product ahead of the scan. The state is float32.
    """

    cell: Cell
    units: int
    bidirectional: bool

    @nn.compact
    def __call__(
        self, x: Float[Array, "time branch channel batch"]
    ) -> tuple[Float[Array, "time branch feature batch"], Float[Array, "branch feature batch"]]:
        """Every step's output, and each direction's last. Forward features come first."""
        time, branches, channels, batch = x.shape
        ways, gates = 1 + self.bidirectional, _GATES[self.cell] * self.units
        lanes = branches * ways
        kernel = self.param("kernel", branch_kernel, (lanes, channels, gates))
        loop = self.param("recurrent_kernel", branch_kernel, (lanes, self.units, gates))
        bias = self.param("bias", self._first_bias, lanes).reshape(1, lanes, gates, 1)

        kernel = kernel.astype(x.dtype).reshape(branches, ways, channels, gates)
        driven = _turn(jnp.einsum("tgcb,gwck->tgwkb", x, kernel))
        driven = driven.reshape(time, lanes, gates, batch).astype(jnp.float32) + bias
        zero = jnp.zeros((lanes, self.units, batch))

        def lstm(state: Any, drive: Array) -> Any:
            total = drive + jnp.einsum("luk,lub->lkb", loop, state[0])
            admit, forget, new, emit = jnp.split(total, 4, axis=1)
            memory = nn.sigmoid(forget) * state[1] + nn.sigmoid(admit) * jnp.tanh(new)
            out = nn.sigmoid(emit) * jnp.tanh(memory)
            return (out, memory), out

        def gru(state: Array, drive: Array) -> Any:
            own = jnp.split(jnp.einsum("luk,lub->lkb", loop, state), 3, axis=1)
            given = jnp.split(drive, 3, axis=1)
            reset, keep = nn.sigmoid(given[0] + own[0]), nn.sigmoid(given[1] + own[1])
            out = keep * state + (1 - keep) * jnp.tanh(given[2] + reset * (own[2] + inner_bias))
            return out, out

        if self.cell == "lstm":
            _, outputs = jax.lax.scan(lstm, (zero, zero), driven)
        else:
            inner_bias = self.param("recurrent_bias", nn.initializers.zeros, (lanes * self.units,))
            inner_bias = inner_bias.reshape(lanes, self.units, 1)
            _, outputs = jax.lax.scan(gru, zero, driven)
        in_order = _turn(outputs.reshape(time, branches, ways, self.units, batch))
        return in_order.reshape(time, branches, -1, batch), outputs[-1].reshape(branches, -1, batch)

    def _first_bias(self, _key: Array, lanes: int) -> Array:
        """The second gate starts at 1, so that the cell remembers. Flat, to escape weight decay."""
        gate = jnp.arange(_GATES[self.cell] * self.units) // self.units
        return jnp.tile((gate == 1).astype(jnp.float32), lanes)


def _turn(x: Float[Array, "time branch way k batch"]) -> Float[Array, "time branch way k batch"]:
    """Reverse the backward direction in time, if there is one."""
    return jnp.concatenate([x[:, :, :1], x[::-1, :, 1:]], axis=2)
