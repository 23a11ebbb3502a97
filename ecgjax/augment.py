"""The trainer's augmentations as pure `jax.numpy` functions, for `jit`, `vmap` and `grad`.

Each takes a key and one signal, (time, lead) in mV; `jax.vmap` makes a batch of that. They draw
from the same distributions as the recipe keys of their names, but not the same numbers.
"""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ecgjax._errors import EcgjaxError
from ecgjax._leads import LIMB_LEADS, canonical_lead
from ecgjax.signal._augment import BANDS_HZ, SINES_MV, WHITE_MV
from ecgjax.signal._limbs import reduce_to

__all__ = ["add_noise", "keep_some_leads", "mix_leads", "offset_leads", "scale_leads", "translate"]


def translate(key: Array, signal: ArrayLike, length: int, shift: int | None = None) -> Array:
    """`length` samples from a random one of the first `shift` starts, or of all (`augment.shift`).

    This is Jin and Dong's (2015) start-point translation. A short signal moves within its padding.

    Examples:
        >>> translate(jax.random.key(0), jnp.ones((3, 1)), length=5).sum().item()
        3.0
    """
    x = _as_signal(signal)
    spare = len(x) - length
    starts = abs(spare) + 1 if shift is None else min(max(shift, 1), abs(spare) + 1)
    padded = jnp.pad(x, ((max(-spare, 0),) * 2, (0, 0)))
    start = jax.random.randint(key, (), 0, starts)
    return jax.lax.dynamic_slice_in_dim(padded, start if spare >= 0 else -spare - start, length)


def add_noise(key: Array, signal: ArrayLike, fs: ArrayLike, level: ArrayLike = 1.0) -> Array:
    """White noise, baseline wander and hum, each lead's own (`augment.noise`).

    `level` 1 gives the amplitudes of Jin and Dong (2015).

    Examples:
        >>> bool(abs(add_noise(jax.random.key(0), jnp.zeros((500, 2)), fs=500)).max() < 0.5)
        True
    """
    x, (white_key, size_key, sine_key) = _as_signal(signal), jax.random.split(key, 3)
    white = jax.random.uniform(white_key, x.shape, minval=-WHITE_MV, maxval=WHITE_MV)
    white *= jax.random.uniform(size_key, (1, x.shape[1]))
    place, share, phase = jax.random.uniform(sine_key, (3, len(SINES_MV), 1, x.shape[1]))
    turns = (BANDS_HZ[:, :1, None] + np.diff(BANDS_HZ)[:, None] * place) / fs  # per sample
    amplitude = SINES_MV[:, None] * share * (turns < 0.5)  # no alias of what is above half the rate
    angle = 2 * jnp.pi * (turns * jnp.arange(len(x))[None, :, None] + phase)
    noise = white + (amplitude * jnp.sin(angle)).sum(axis=0)
    return x + level * (noise - noise.mean(axis=0, keepdims=True))


def offset_leads(key: Array, signal: ArrayLike, offset: ArrayLike) -> Array:
    """Shift each lead by up to `offset` mV, up or down (`augment.offset`).

    Examples:
        >>> offset_leads(jax.random.key(0), jnp.zeros((9, 2)), 0.1).std(axis=0).round(6).tolist()
        [0.0, 0.0]
    """
    x = _as_signal(signal)
    return x + offset * jax.random.uniform(key, (1, x.shape[1]), minval=-1)


def scale_leads(
    key: Array, signal: ArrayLike, gain: ArrayLike = 1.0, dropout: ArrayLike = 0.0
) -> Array:
    """Scale each lead by 1 / `gain` to `gain`, and zero it with chance `dropout`, but never all.

    These are `augment.lead_gain` and `augment.lead_dropout`.

    Examples:
        >>> scale_leads(jax.random.key(0), jnp.ones((1, 12)), dropout=1.0).sum().item()
        1.0
    """
    x = _as_signal(signal)
    draws, powers = jax.random.uniform(key, (2, 1, x.shape[1]))
    return x * gain ** (2 * powers - 1) * (draws >= jnp.minimum(dropout, draws.max()))


def mix_leads(key: Array, signal: ArrayLike, amount: ArrayLike) -> Array:
    """Add to each lead a random sum of all, `amount` times as large (`augment.lead_mix`).

    Examples:
        >>> mix_leads(jax.random.key(0), jnp.eye(2), amount=0).tolist()
        [[1.0, 0.0], [0.0, 1.0]]
    """
    x = _as_signal(signal)
    leads = x.shape[1]
    mixing = jnp.eye(leads) + amount / np.sqrt(leads) * jax.random.normal(key, (leads, leads))
    return jnp.matmul(x, mixing / jnp.hypot(1, amount), precision="highest")


def keep_some_leads(key: Array, signal: ArrayLike, leads: Sequence[str]) -> Array:
    """As if only some of the named `leads` had been taken (`augment.lead_subsets`).

    Every number of them is as likely. Two limb leads give the others, and the rest become zero.

    Examples:
        >>> bool(keep_some_leads(jax.random.key(0), jnp.ones((1, 3)), ["V1", "V2", "V3"]).any())
        True
    """
    x, names = _as_signal(signal), [canonical_lead(lead) for lead in leads]
    if len(set(names)) != len(names) or len(names) != x.shape[1]:
        raise EcgjaxError(f"signal has {x.shape[1]} leads; give a name of its own for each")
    order_key, count_key = jax.random.split(key)
    count = jax.random.randint(count_key, (), 1, len(names) + 1)
    kept = jax.random.permutation(order_key, len(names)) < count

    is_limb, unit = np.isin(names, LIMB_LEADS), np.eye(len(names), dtype=np.float32)
    limbs = list(itertools.compress(names, is_limb))
    choices = itertools.product((False, True), repeat=len(limbs))
    derived = jnp.stack([reduce_to(unit, names, [*itertools.compress(limbs, c)]) for c in choices])
    choice = (kept[is_limb] * 2 ** np.arange(len(limbs))[::-1]).sum()
    return jnp.matmul(x, derived[choice] + jnp.diag(kept & ~is_limb), precision="highest")


def _as_signal(signal: ArrayLike) -> Array:
    x = jnp.asarray(signal, jnp.float32)
    if x.ndim != 2:
        raise EcgjaxError(
            f"signal has shape {x.shape}; give (time, lead), and jax.vmap for a batch"
        )
    return x
