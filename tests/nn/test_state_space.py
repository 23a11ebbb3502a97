"""The state-space layer against its recurrence, stepped through in NumPy."""

import jax
import numpy as np
import pytest

from ecgjax.nn._state_space import DiagonalStateSpace

CHANNELS, TIME, MODES = 3, 21, 2
X = np.random.default_rng(0).standard_normal((CHANNELS, TIME, 2), np.float32)


def recurrence(params, x):
    """x is (time,), and `params` are one channel's."""
    step = np.exp(params["log_step"])
    turn = np.exp(step * (-np.exp(params["log_decay"]) + 1j * params["frequency"]))
    y = params["skip"] * x
    forward, backward = params["readout"].reshape(2, 2, MODES)
    state = np.zeros(MODES, complex)
    for t in range(len(x)):
        state = turn * state + step * x[t]
        y[t] += forward[0] @ state.real + forward[1] @ state.imag
    state = np.zeros(MODES, complex)
    for t in range(len(x) - 1, 0, -1):
        state = turn * state + step * x[t]
        y[t - 1] += backward[0] @ state.real + backward[1] @ state.imag
    return y


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["toeplitz", "spectral", "direct"])
def test_every_algorithm_gives_the_recurrence(algorithm):
    layer = DiagonalStateSpace(2 * MODES, algorithm)
    variables = jax.jit(layer.init)(jax.random.key(0), X)
    found = jax.jit(layer.apply)(variables, X)
    for channel in range(CHANNELS):
        params = {k: np.reshape(v, (CHANNELS, -1))[channel] for k, v in variables["params"].items()}
        params = jax.tree.map(np.asarray, params)
        np.testing.assert_allclose(
            found[channel, :, 1], recurrence(params, X[channel, :, 1]), atol=1e-5
        )
