"""The trainer's augmentations as pure `jax.numpy` functions, for `jit`, `vmap` and `grad`.

Each takes a key and one signal, (time, lead) in mV; `jax.vmap` applies it to a batch. They run
the same code as the recipe's `augment` keys, with a key in place of NumPy's generator.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ecgjax._errors import EcgjaxError
from ecgjax._leads import canonical_lead
from ecgjax.signal import _augment
from ecgjax.signal._keyed import KeyedRandom
from ecgjax.signal._limbs import reduction

__all__ = ["add_noise", "keep_some_leads", "mix_leads", "offset_leads", "scale_leads", "translate"]


def translate(key: Array, signal: ArrayLike, length: int, shift: int | None = None) -> Array:
    """Crop `length` samples at a random start below `shift`, or anywhere (`augment.shift`).

    This is Jin and Dong's (2015) start-point translation. A short signal moves within its padding.

    Examples:
        >>> translate(jax.random.key(0), jnp.ones((3, 1)), length=5).sum().item()
        3.0
    """
    x = _as_signal(signal)
    spare = len(x) - length
    starts, before = abs(spare) + 1 if shift is None else shift, max(-spare, 0)
    start = _augment.translate(0, starts, len(x), length, KeyedRandom(key))
    return jax.lax.dynamic_slice_in_dim(
        jnp.pad(x, ((before, before), (0, 0))), before + start, length
    )


def add_noise(key: Array, signal: ArrayLike, fs: ArrayLike, level: ArrayLike = 1.0) -> Array:
    """Add white noise, baseline wander and mains hum, drawn per lead (`augment.noise`).

    `level` 1 gives the amplitudes of Jin and Dong (2015).

    Examples:
        >>> bool(abs(add_noise(jax.random.key(0), jnp.zeros((500, 2)), fs=500)).max() < 0.5)
        True
    """
    return _in_f32(_augment.add_noise, key, signal, fs, level)


def offset_leads(key: Array, signal: ArrayLike, offset: ArrayLike) -> Array:
    """Shift each lead by up to `offset` mV, up or down (`augment.offset`).

    Examples:
        >>> offset_leads(jax.random.key(0), jnp.zeros((9, 2)), 0.1).std(axis=0).round(6).tolist()
        [0.0, 0.0]
    """
    return _in_f32(_augment.offset_leads, key, signal, offset)


def scale_leads(
    key: Array, signal: ArrayLike, gain: ArrayLike = 1.0, dropout: ArrayLike = 0.0
) -> Array:
    """Scale each lead by 1 / `gain` to `gain`, and zero it with chance `dropout`, but never all.

    These are `augment.lead_gain` and `augment.lead_dropout`.

    Examples:
        >>> scale_leads(jax.random.key(0), jnp.ones((1, 12)), dropout=1.0).sum().item()
        1.0
    """
    return _in_f32(_augment.scale_leads, key, signal, gain, dropout)


def mix_leads(key: Array, signal: ArrayLike, amount: ArrayLike) -> Array:
    """Add to each lead a random sum of all, `amount` times as large (`augment.lead_mix`).

    Examples:
        >>> mix_leads(jax.random.key(0), jnp.eye(2), amount=0).tolist()
        [[1.0, 0.0], [0.0, 1.0]]
    """
    return _in_f32(_augment.mix_leads, key, signal, amount)


def keep_some_leads(key: Array, signal: ArrayLike, leads: Sequence[str]) -> Array:
    """Keep a random subset of the named `leads` (`augment.lead_subsets`).

    Each count is equally likely. Two limb leads give the other four, and the rest become zero.

    Examples:
        >>> bool(keep_some_leads(jax.random.key(0), jnp.ones((1, 3)), ["V1", "V2", "V3"]).any())
        True
    """
    x, names = _as_signal(signal), [canonical_lead(lead) for lead in leads]
    if len(set(names)) != len(names) or len(names) != x.shape[1]:
        raise EcgjaxError(f"signal has {x.shape[1]} leads; give each a different name")
    kept = _augment.some_of(len(names), KeyedRandom(key))
    return jnp.matmul(x, reduction(kept, names), precision="highest")


def _in_f32(change: Callable[..., Array], key: Array, signal: ArrayLike, *settings: Any) -> Array:
    with jax.default_matmul_precision("highest"):  # an accelerator's matmuls would round
        return change(_as_signal(signal), *settings, KeyedRandom(key))


def _as_signal(signal: ArrayLike) -> Array:
    x = jnp.asarray(signal, jnp.float32)
    if x.ndim != 2:
        raise EcgjaxError(
            f"signal has shape {x.shape}; give (time, lead), and jax.vmap for a batch"
        )
    return x
