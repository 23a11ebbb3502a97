"""The recurrences of the LSTM and the GRU, from a state of zeros.

Left to itself, JAX keeps every intermediate of every step for the gradient, and sums the weights'
gradient step by step. The derivatives here keep only the gates and the state, and compute the
weights' gradient as one matmul outside the scan. They are JVP rules, which JAX transposes, so
forward and reverse mode both work.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ecgjax.nn._platform import cpu_barrier, is_for

Gates = Float[Array, "time batch gate"]  # the input's projection onto the gates
Weights = Float[Array, "unit gate"]
Bias = Float[Array, "gate"]
Outputs = Float[Array, "time batch unit"]

# Without this, the gates' derivatives would be stored ahead of the scan that uses them.
_in_the_scan = partial(jax.checkpoint, prevent_cse=False)


@jax.custom_jvp
def lstm(x_proj: Gates, weights: Weights, bias: Bias) -> Outputs:
    return _lstm(x_proj, weights, bias)[0]


def _lstm(x_proj: Gates, weights: Weights, bias: Bias) -> tuple[Outputs, tuple[Array, ...]]:
    # A sigmoid is tanh(x / 2) / 2 + 1 / 2, which makes the four gates one loop.
    scale = np.repeat(np.array([0.5, 0.5, 1, 0.5], np.float32), len(weights))[None]

    def step(state: Any, drive: Array) -> Any:
        out, before = state
        gates = jnp.split(jnp.tanh((drive + bias[None] + out @ weights) * scale), 4, axis=1)
        admit, forget, emit = (gates[index] / 2 + 0.5 for index in (0, 1, 3))
        memory = forget * before + admit * gates[2]
        out = emit * jnp.tanh(memory)
        # The gates are kept apart, since XLA does not vectorise a slice of a step's slice.
        return (out, memory), (out, (admit, forget, gates[2], emit, before))

    return jax.lax.scan(step, (_zeros(x_proj, weights),) * 2, x_proj)[1]


@lstm.defjvp
def _lstm_tangent(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (x_proj, weights, _), (d_x_proj, d_weights, d_bias) = primals, tangents
    (outputs, residuals), times_weights = _lstm(*primals), _recurrent_matmul(weights)

    @_in_the_scan
    def step(d_state: Any, inputs: Any) -> Any:
        d_drive, (admit, forget, new, emit, before) = inputs
        d_admit, d_forget, d_new, d_emit = jnp.split(d_drive + times_weights(d_state[0]), 4, axis=1)
        d_memory = (
            forget * d_state[1]
            + d_admit * (new * admit * (1 - admit))
            + d_forget * (before * forget * (1 - forget))
            + d_new * (admit * (1 - new * new))
        )
        cell = jnp.tanh(forget * before + admit * new)
        d_out = d_emit * (cell * emit * (1 - emit)) + d_memory * (emit * (1 - cell * cell))
        return (d_out, d_memory), d_out

    d_drives = d_x_proj + d_bias[None, None] + all_steps(_previous(outputs), d_weights)
    return outputs, jax.lax.scan(step, (_zeros(x_proj, weights),) * 2, (d_drives, residuals))[1]


@jax.custom_jvp
def gru(x_proj: Gates, weights: Weights, bias: Bias, inner_bias: Float[Array, "unit"]) -> Outputs:
    """A GRU's outputs. `inner_bias` is the recurrent bias, which the reset gate multiplies."""
    return _gru(x_proj, weights, bias, inner_bias)[0]


def _gru(
    x_proj: Gates, weights: Weights, bias: Bias, inner_bias: Array
) -> tuple[Outputs, tuple[Array, ...]]:
    def step(state: Array, drive: Array) -> Any:
        rec, drives = (jnp.split(x, 3, axis=1) for x in (state @ weights, drive + bias[None]))
        reset, keep = jax.nn.sigmoid(drives[0] + rec[0]), jax.nn.sigmoid(drives[1] + rec[1])
        recalled = rec[2] + inner_bias[None]
        new = jnp.tanh(drives[2] + reset * recalled)
        out = keep * state + (1 - keep) * new
        return out, (out, (reset, keep, new, recalled))

    return jax.lax.scan(step, _zeros(x_proj, weights), x_proj)[1]


@gru.defjvp
def _gru_tangent(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (x_proj, weights, *_), (d_x_proj, d_weights, d_bias, d_inner_bias) = primals, tangents
    (outputs, residuals), times_weights = _gru(*primals), _recurrent_matmul(weights)

    @_in_the_scan
    def step(d_state: Array, inputs: Any) -> Any:
        d_drive, d_rec, before, (reset, keep, new, recalled) = inputs
        rec, drives = (jnp.split(x, 3, axis=1) for x in (d_rec + times_weights(d_state), d_drive))
        d_reset = (drives[0] + rec[0]) * (reset * (1 - reset))
        d_keep = (drives[1] + rec[1]) * (keep * (1 - keep))
        d_new = (drives[2] + d_reset * recalled + reset * rec[2]) * (1 - new * new)
        d_out = keep * d_state + d_keep * (before - new) + (1 - keep) * d_new
        return d_out, d_out

    befores, d_inner = _previous(outputs), jnp.pad(d_inner_bias, (2 * len(weights), 0))
    d_recs = all_steps(befores, d_weights) + d_inner[None, None]
    inputs = d_x_proj + d_bias[None, None], d_recs, befores, residuals
    return outputs, jax.lax.scan(step, _zeros(x_proj, weights), inputs)[1]


def all_steps(x: Float[Array, "time batch channel"], kernel: Float[Array, "channel gate"]) -> Gates:
    """Project all steps in one matmul. Rows are flattened, or the gradient would copy them."""
    return (x.reshape(-1, len(kernel)) @ kernel).reshape(*x.shape[:2], -1)


def _recurrent_matmul(weights: Weights) -> Callable[[Array], Array]:
    """`x @ weights`, in a form whose gradient does not transpose the weights in every step."""
    if not is_for("cpu"):
        return lambda x: x @ weights
    return partial(jnp.inner, b=cpu_barrier(weights.T))


def _zeros(x_proj: Gates, weights: Weights) -> Float[Array, "batch unit"]:
    return jnp.zeros_like(x_proj[0, :, : len(weights)])


def _previous(outputs: Outputs) -> Outputs:
    """Each step's previous output, starting with zeros."""
    return jnp.concatenate([jnp.zeros_like(outputs[:1]), outputs[:-1]])
