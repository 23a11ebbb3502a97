"""The order of training examples, and their random numbers. `_earlier_draws` lists the versions."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

DRAWS_VERSION = 5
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
