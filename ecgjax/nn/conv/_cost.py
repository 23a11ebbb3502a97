"""A cost model that picks a CPU convolution algorithm, by its arithmetic and memory traffic.

Counting, and not timing, keeps the choice the same from run to run, and so the rounding too.
benchmarks/conv.py shows how well it chooses.
"""

import functools
from typing import NamedTuple

from ecgjax.nn.conv._spectral import hop_of

# What it costs, in multiply-adds, to write a number to memory and to read it again.
_MEMORY_COST = 32
_FOLDS = (1, 2, 3, 4, 6, 8, 12, 16)
_BINS = (4, 6, 8, 12, 16, 24, 32, 48, 64, 96)


class Layer(NamedTuple):
    taps: int
    stride: int
    channels: int
    features: int
    length: int  # of the output
    batch: int


class Form(NamedTuple):
    fold: int
    bins: int  # of the spectral form; 0 for the Toeplitz one


@functools.cache
def cheapest(layer: Layer, algorithm: str) -> Form:
    """The cheapest form of `algorithm`: "toeplitz", "spectral", or either for "auto"."""
    costs = {}
    for fold in _FOLDS:
        size = (fold - 1) * layer.stride + layer.taps
        if algorithm != "spectral":
            costs[Form(fold, 0)] = _toeplitz(layer, fold, size)
        taps = -(-size // (fold * layer.stride))
        for bins in (*_BINS, taps + 1) if algorithm != "toeplitz" else ():
            if hop_of(taps, bins) >= bins:  # half a frame must fit into a hop
                costs[Form(fold, bins)] = _spectral(layer, fold, taps, bins)
    return min(costs, key=costs.__getitem__)


def _toeplitz(layer: Layer, fold: int, size: int) -> int:
    columns = -(-layer.length // fold) * layer.batch
    inner, rows = size * layer.channels, fold * layer.features
    return _matmul(rows, inner, columns) + _MEMORY_COST * inner * (rows + columns)


def _spectral(layer: Layer, fold: int, taps: int, bins: int) -> int:
    channels, features = fold * layer.stride * layer.channels, fold * layer.features
    size, hop = 2 * bins, hop_of(taps, bins)
    columns = -(-layer.length // (hop * fold)) * layer.batch
    return (
        _MEMORY_COST * size * channels * columns
        + _matmul(bins, bins, 2 * channels * columns)
        + _matmul(size, 2 * taps, 2 * features * channels)
        + bins * _matmul(2 * features, 2 * channels, columns)
        + _matmul(hop, size, features * columns)
    )


def _matmul(rows: int, inner: int, columns: int) -> int:
    """A matmul's cost. It first packs both its operands, which is why a thin one is slow."""
    packing = _MEMORY_COST // 2 * inner * (rows + columns)
    return rows * columns * (inner + _MEMORY_COST) + packing
