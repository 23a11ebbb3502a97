"""Wraps a JAX key in the methods of NumPy's generator that the augmentations call."""

from typing import Any

import jax


class KeyedRandom:
    def __init__(self, key: jax.Array) -> None:
        self._key = key

    def random(self, size: Any, dtype: Any = "float32") -> jax.Array:
        return jax.random.uniform(self._next(), size if isinstance(size, tuple) else (size,), dtype)

    def uniform(self, low: float, high: float, size: Any) -> jax.Array:
        return low + (high - low) * self.random(size)

    def standard_normal(self, size: tuple[int, ...]) -> jax.Array:
        return jax.random.normal(self._next(), size)

    def integers(self, low: int, high: int, endpoint: bool) -> jax.Array:
        return jax.random.randint(self._next(), (), low, high + endpoint)

    def permutation(self, count: int) -> jax.Array:
        return jax.random.permutation(self._next(), count)

    def _next(self) -> jax.Array:
        self._key, key = jax.random.split(self._key)
        return key
