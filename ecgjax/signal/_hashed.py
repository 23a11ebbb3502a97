"""Counter-based random numbers, which have the same bits in NumPy and on every JAX device."""

import math
from typing import Any

import numpy as np

_GOLDEN = np.uint32(0x9E3779B9)


def hashed(key: Any, counter: Any) -> Any:
    """A random uint32 for each key and counter, which are uint32 arrays that broadcast.

    This is a Weyl sequence through the finaliser of MurmurHash3.
    """
    x = key + (counter + np.uint32(1)) * _GOLDEN
    x ^= x >> 16
    x *= np.uint32(0x85EBCA6B)
    x ^= x >> 13
    x *= np.uint32(0xC2B2AE35)
    x ^= x >> 16
    return x


def seeds_at(seed: int, stream: int, positions: np.ndarray) -> np.ndarray:
    """A uint32 seed for each of the 64-bit `positions` in a numbered stream."""
    key = hashed(hashed(np.zeros(1, np.uint32), np.array([seed], "u4")), np.array([stream], "u4"))
    return hashed(hashed(key, (positions >> 32).astype(np.uint32)), positions.astype(np.uint32))


class HashedRandom:
    """A generator for each row of a batch, from the rows' `seeds`. Results are (row, *shape)."""

    def __init__(self, seeds: Any) -> None:
        self._seeds, self._calls = seeds, 0

    def seeds(self) -> Any:
        self._calls += 1
        return hashed(self._seeds, np.array([self._calls], "u4"))

    def random(self, *shape: int) -> Any:
        """Uniform in [0, 1)."""
        return (self._words(math.prod(shape)) >> 8).astype(np.float32).reshape(-1, *shape) / 2**24

    def signed(self, *shape: int) -> Any:
        """Uniform in [-1, 1)."""
        return 2 * self.random(*shape) - 1

    def standard_normal(self, *shape: int) -> Any:
        xp = self._seeds.__array_namespace__()
        return xp.sqrt(-2 * xp.log1p(-self.random(*shape))) * xp.cos(np.pi * self.signed(*shape))

    def int8(self, *shape: int) -> Any:
        count = math.prod(shape)
        return self._words(-(-count // 4)).view(np.int8)[:, :count].reshape(-1, *shape)

    def _words(self, count: int) -> Any:
        xp = self._seeds.__array_namespace__()
        return hashed(self.seeds()[:, None], xp.arange(count, dtype=np.uint32)[None])
