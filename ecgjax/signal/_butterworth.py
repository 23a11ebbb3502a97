"""A Butterworth filter that runs as matmuls on blocks of samples.

It equals SciPy's `sosfilt`, which goes sample by sample and takes a second to import. Within a
block, the outputs are linear in the inputs and in the state at its start. Those states follow from
one another by a recurrence, which is solved by doubling: in log2(blocks) steps, or until they fade.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

BLOCK = 32  # samples
_FADED, _MAX_DOUBLINGS = 1e-18, 40


class _Blockwise(NamedTuple):
    """Matrices that multiply from the right."""

    response: np.ndarray  # a block's inputs to its outputs
    drive: np.ndarray  # its inputs to the next block's state
    readout: np.ndarray  # its state to its outputs
    steady: np.ndarray  # the state after a constant input of 1
    carries: list[np.ndarray]  # a block's state to that 1, 2, 4 and more blocks on, until it fades


def forward_backward(
    rows: Float[np.ndarray, "lead time"], fs: float, band_hz: tuple[float, float], order: int
) -> Float[np.ndarray, "lead time"]:
    """Filter whole blocks both ways. Each pass starts as if its first sample had always lasted."""
    blocks = rows.reshape(len(rows), rows.shape[1] // BLOCK, BLOCK)
    forward, backward = _both_ways(order, *band_hz, fs, rows.dtype)
    blocks = _one_way(blocks, forward, 1)
    return _one_way(blocks, backward, -1).reshape(rows.shape)


def _one_way(blocks: np.ndarray, of: _Blockwise, way: int) -> np.ndarray:
    leads, count, _ = blocks.shape
    states = np.empty((count, leads, len(of.steady)), blocks.dtype)
    states[0] = blocks[:, ::way, ::way][:, 0, :1] * of.steady
    states[1:] = (blocks @ of.drive).swapaxes(0, 1)[::way][:-1]
    flat = states.reshape(-1, len(of.steady))
    for doubled, carry in enumerate(of.carries[: (count - 1).bit_length()]):
        flat[leads << doubled :] += flat[: -leads << doubled] @ carry
    outputs = blocks @ of.response
    outputs += np.ascontiguousarray(states[::way].swapaxes(0, 1)) @ of.readout
    return outputs


@lru_cache(maxsize=32)
def _both_ways(order: int, low: float, high: float, fs: float, dtype: np.dtype) -> list[_Blockwise]:
    a, b, c, d = _state_space(order, low, high, fs)
    powers = np.array([np.linalg.matrix_power(a, n) for n in range(BLOCK + 1)])
    readout, drive = (c @ powers[:-1]).T, powers[-2::-1] @ b
    lags = np.arange(BLOCK) - np.arange(BLOCK)[:, None]
    response = np.triu(np.append(d, b @ readout)[lags])
    carries, steady = [powers[-1].T.copy()], np.linalg.solve(powers[0] - a, b)
    while abs(carry := carries[-1] @ carries[-1]).max() > _FADED and len(carries) < _MAX_DOUBLINGS:
        carries.append(carry)
    ways = (response, drive, readout), (response.T, drive[::-1], readout[:, ::-1])

    def cast(*matrices: np.ndarray) -> list[Any]:  # subnormal products would be slow
        return [np.where(abs(x) > _FADED, x, 0).astype(dtype, "C") for x in matrices]

    return [_Blockwise._make([*cast(*way, steady), cast(*carries)]) for way in ways]


def _state_space(order: int, low: float, high: float, fs: float) -> tuple[Any, ...]:
    """A, B, C and D: the analogue prototype, moved to the band, by the bilinear transform."""
    poles = np.exp(1j * np.pi * (2 * np.arange(order) + order + 1) / (2 * order))
    a, unit = np.eye(order, k=-1), np.eye(order)
    a[0], b, c, d = -np.poly(poles).real[1:], unit[0], unit[-1], np.float64(0)
    low, high = np.tan(np.pi * np.array([low, high]) / fs)
    if low and high:
        middle, width = np.sqrt(low * high), high - low
        a = np.block([[width * a, middle * unit], [-middle * unit, 0 * unit]])
        b, c = np.append(width * b, 0 * b), np.append(c, 0 * c)
    elif low:
        inverse = np.linalg.inv(a)
        a, b, c, d = low * inverse, -low * inverse @ b, c @ inverse, -c @ inverse @ b
    else:
        a, b = high * a, high * b
    inverse = np.linalg.inv(np.eye(len(a)) - a)
    return 2 * inverse - np.eye(len(a)), 2 * inverse @ b, c @ inverse, d + c @ inverse @ b
