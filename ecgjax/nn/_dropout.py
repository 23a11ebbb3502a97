"""Dropout whose mask costs a few integer operations and no memory traffic."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, UInt32

from ecgjax.nn._mode import Mode


def _scramble(h: UInt32[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    """MurmurHash3's finaliser: a bijection in which each input bit affects each output bit."""
    h = (h ^ (h >> 16)) * jnp.uint32(0x85EBCA6B)
    h = (h ^ (h >> 13)) * jnp.uint32(0xC2B2AE35)
    return h ^ (h >> 16)


def dropout(
    x: Float[Array, "time channel batch"],
    rate: ArrayLike,
    key: Array,
    axis_name: str | None = None,
) -> Float[Array, "time channel batch"]:
    """Zero each element with probability `rate` and scale up the rest.

    The mask is a keyed hash of each element's position, which fuses into its neighbours and
    does not depend on sharding. Drawing it from JAX's generator is far slower on a CPU.
    """
    time, channels, batch = x.shape
    seed = jax.random.key_data(key)
    rows = _scramble(jnp.arange(time * channels, dtype=jnp.uint32) + seed[0])
    first = jax.lax.axis_index(axis_name) * batch if axis_name else 0
    columns = _scramble((first + jnp.arange(batch)).astype(jnp.uint32) + seed[1])
    noise = _scramble((rows ^ seed[1]).reshape(time, channels, 1) + columns.reshape(1, 1, batch))
    rate = jnp.asarray(rate, jnp.float32)
    scaled = (x * (1 / (1 - rate))).astype(x.dtype)
    return jnp.where(noise >= (rate * 2.0**32).astype(jnp.uint32), scaled, 0)


def drop(module: nn.Module, x: Float[Array, "*shape"], mode: Mode) -> Float[Array, "*shape"]:
    """Apply dropout at the rate in `mode`, with `module`'s RNG. The batch is the last axis."""
    if mode.dropout is None:
        return x
    rows = x.reshape(x.shape[0], -1, x.shape[-1])
    return dropout(rows, mode.dropout, module.make_rng("dropout"), mode.axis_name).reshape(x.shape)
