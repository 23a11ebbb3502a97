"""The order of training examples, and their random numbers. `_earlier_draws` lists the versions."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ecgjax.signal._hashed import hashed, seeds_at

DRAWS_VERSION = 6
PACKED_SINCE = 6
SAME_ORDER_SINCE = 4
WITH_REPAIR = 5  # the first version that repairs records, and respells labels and patients
WITH_UNKNOWNS = 4  # the first version in which a blank label is unknown


class Passes:
    """An endless stream of a pool's items, reshuffled each epoch. `key(epoch)` gives the seed."""

    def __init__(self, pool: np.ndarray, key: Callable[[int], Sequence[int]]) -> None:
        self._pool, self._key = pool, key
        self._orders: dict[int, np.ndarray] = {}

    def __call__(self, taken: int) -> int:
        epoch, place = divmod(taken, len(self._pool))
        if (order := self._orders.get(epoch)) is None:
            order = np.random.default_rng(self._key(epoch)).permutation(self._pool)
            self._orders = {**dict(list(self._orders.items())[-1:]), epoch: order}
        return order[place]


class Order:
    """The example at any positions of an endless stream, many at a time.

    Each round has one example from every pool, in a new order. Each pool is reshuffled when it
    runs out.
    """

    def __init__(self, pools: Sequence[np.ndarray], seed: int) -> None:
        self._pools = [_Shuffled(pool, seed, turn) for turn, pool in enumerate(pools)]
        self._turns = _Shuffled(np.arange(len(pools)), seed, len(pools))

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        if len(self._pools) == 1:
            return self._pools[0](positions)
        turns, items = self._turns(positions), np.empty_like(positions)
        for turn in np.unique(turns):
            its = turns == turn
            items[its] = self._pools[turn](positions[its] // len(self._pools))
        return items


class _Shuffled:
    def __init__(self, pool: np.ndarray, seed: int, stream: int) -> None:
        self._pool, self._key = pool, (seed, stream)
        self._latest = 0, np.empty((0, len(pool)), pool.dtype)  # a first epoch, and the orders

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        (epochs, places), (first, orders) = np.divmod(positions, len(self._pool)), self._latest
        if epochs.min() < first or epochs.max() >= first + len(orders):
            first, indices = epochs.min(), np.arange(len(self._pool), dtype=np.uint32)
            seeds = seeds_at(*self._key, np.arange(first, epochs.max() + 1))
            ranks = hashed(seeds[:, None], indices).astype(np.uint64) << 32 | indices
            orders = self._pool[np.sort(ranks).astype(np.uint32)]  # which is faster than argsort
            self._latest = first, orders
        return orders[epochs - first, places]


class EachRow:
    """Acts as one NumPy generator for batch-first arrays, but draws each row from `rows[i]`."""

    def __init__(self, rows: Sequence[np.random.Generator]) -> None:
        self._rows = rows

    def uniform(self, low: float, high: float, size: Any) -> np.ndarray:
        return low + (high - low) * self.random(size)

    def integers(self, high: int, size: Any) -> np.ndarray:
        return (high * self.random(size)).astype(int)

    def choice(self, values: Sequence[int], size: Any) -> np.ndarray:
        return np.take(values, self.integers(len(values), size))

    def random(self, size: Any) -> np.ndarray:
        return self._fill(np.random.Generator.random, size)

    def standard_normal(self, size: Any) -> np.ndarray:
        return self._fill(np.random.Generator.standard_normal, size)

    def _fill(self, draw: Callable[..., Any], size: Any) -> np.ndarray:
        values = np.empty(size)
        for rng, row in zip(self._rows, values.reshape(len(values), -1), strict=True):
            draw(rng, out=row)
        return values
