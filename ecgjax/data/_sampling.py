"""Which slice a training takes at each place of its stream, and with which random numbers.

A run keeps the version that it began with, and so ends as it would have in its own release.
"""

import copy
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

DRAWS_VERSION = 2

Slice = tuple[str, int]  # a record, and a start in it
Draw = Callable[[int], tuple[Slice, np.random.Generator]]


def draws(version: int, pools: Sequence[Sequence[Slice]], seed: int, balance: bool) -> Draw:
    """The pools take turns without end, each in a new order at every pass."""
    if version == 1:
        return _through_grain(pools, seed, balance)

    @lru_cache(2 * len(pools))
    def order(turn: int, epoch: int) -> np.ndarray:
        return np.random.default_rng([seed, turn, epoch, 1]).permutation(len(pools[turn]))

    def draw(index: int) -> tuple[Slice, np.random.Generator]:
        taken, turn = divmod(index, len(pools))
        epoch, place = divmod(taken, len(pools[turn]))
        return pools[turn][order(turn, epoch)[place]], np.random.default_rng([seed, index])

    return draw


def _through_grain(pools: Sequence[Sequence[Slice]], seed: int, balance: bool) -> Draw:
    """For a small set, its shuffle takes longer than reading the record does."""
    import grain  # slow to import, and opening a run does without it

    streams = [grain.MapDataset.source(pool).seed(seed).shuffle().repeat() for pool in pools]
    slices = grain.MapDataset.mix(streams) if balance else streams[0]
    # A copy, since grain lends its generators out again.
    return slices.random_map(lambda item, rng: (item, copy.deepcopy(rng))).__getitem__
