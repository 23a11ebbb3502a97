"""Augments and normalises a whole batch of 16-bit slices, in NumPy or in JAX, to the same result.

Every augmentation either adds a waveform or is a linear map of the leads. So each example is one
small matmul: of its sources (source, time), such as its leads and their noise, with their weights
(source, lead). All but that matmul works on the weights, and the samples are passed over thrice.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ecgjax.config._data_keys import Augment, Preprocess
from ecgjax.signal import _augment as sizes
from ecgjax.signal._augment import sines
from ecgjax.signal._hashed import HashedRandom
from ecgjax.signal._limbs import reduction

Array = Any
_MOTION_SINES, _ONE_THREAD_MACS = 8, 2**18


def augment_batch(
    augment: Augment,
    settings: Preprocess,
    counts: Array,
    to_mv: Array,
    inside: Array,
    scale: Array,
    seeds: Array,
) -> Array:
    """The network's input, (example, time, lead).

    Args:
        augment: the recipe's keys.
        settings: likewise.
        counts: int16 samples, (example, lead, time), which are 0 in the padding.
        to_mv: each lead's gain and offset, (example, 2, lead). Both are 0 for a lead of zeros.
        inside: the first sample of the record, and the end, (example, 2).
        scale: the record's centre and spread, for `minmax` and `zscore`, (example, 2).
        seeds: each example's.
    """
    xp, rng, (_, leads, samples) = counts.__array_namespace__(), HashedRandom(seeds), counts.shape
    time, eye = xp.arange(samples)[None], np.eye(leads, dtype=np.float32)[None]
    is_inside = ((time >= inside[:, :1]) & (time < inside[:, 1:]))[:, None].astype(np.float32)
    length = (inside[:, 1:] - inside[:, :1]).astype(np.float32)

    def mean_of(sources: Array, weights: Array) -> Array:
        return (xp.einsum("bst->bs", sources) / length)[:, None] @ weights

    # It is seeded apart, so that `handheld` changes no other augmentation's draws.
    held_rng, live = HashedRandom(rng.seeds()), (to_mv != 0).any(axis=1)
    sources, weights, bias = [counts], to_mv[:, 0, :, None] * eye, to_mv[:, 1:]
    if augment.lead_subsets:
        is_reduced = rng.random() < augment.lead_subsets
        kept = reduction(_random_subset(live, augment, settings, rng), settings.leads)
        kept = xp.where(is_reduced[:, None, None], kept, eye)
        live = ((kept != 0) & live[:, :, None]).any(axis=1)
        if augment.handheld:
            is_held = is_reduced & (live.sum(axis=1) == 1) & (held_rng.random() < augment.handheld)
            kept = kept * xp.where(is_held, _handheld_gain(held_rng), 1)[:, None, None]
        weights, bias = weights @ kept, bias @ kept
        if augment.handheld:
            shaking = _only(is_held, lambda x: _shaking(x, samples, settings.fs), held_rng.seeds())
            sources.append(shaking[:, None] * is_inside)
            weights = xp.concatenate([weights, live[:, None].astype(np.float32)], axis=1)
    if not (settings.erase or settings.missing_leads == "zero"):
        live = xp.ones_like(live)
    live = (live & ~np.isin(settings.leads, settings.erase)[None])[:, None].astype(np.float32)
    weights, bias = weights * live, bias * live

    if augment.noise:
        noise = _noise(leads, samples, settings.fs, augment.noise, rng)
        noise *= is_inside
        sources.append(noise)
        weights = xp.concatenate([weights, xp.broadcast_to(eye, (len(noise), leads, leads))], 1)
        bias = bias - mean_of(noise, eye)
    if augment.offset:
        bias = bias + augment.offset * rng.signed(1, leads)
    after = _lead_changes(augment, eye, rng) * live / scale[:, 1, None, None]
    weights, bias = weights @ after, bias @ after - (scale[:, 0] / scale[:, 1])[:, None, None]

    stacked = xp.concatenate([*sources, is_inside], axis=1, dtype=np.float32)
    if settings.normalize == "center":
        bias = -mean_of(stacked[:, :-1], weights)
    return _matmul(stacked.swapaxes(1, 2), xp.concatenate([weights, bias], axis=1))


def _matmul(sources: Array, weights: Array) -> Array:
    """NumPy takes it in pieces too small for BLAS to start threads, which would spin."""
    if not isinstance(sources, np.ndarray):
        return sources @ weights
    result = np.empty((*sources.shape[:2], weights.shape[2]), np.float32)
    for at in range(0, result.shape[1], span := max(_ONE_THREAD_MACS // weights[0].size, 1)):
        np.matmul(sources[:, at : at + span], weights, out=result[:, at : at + span])
    return result


def _random_subset(live: Array, augment: Augment, settings: Preprocess, rng: HashedRandom) -> Array:
    """A mask of the leads to keep. See `random_subset`."""
    xp = live.__array_namespace__()
    places = xp.where(live, rng.random(live.shape[1]), 2)
    ranks = (places[:, :, None] > places[:, None]).sum(axis=2)
    kept = live & (ranks <= (rng.random() * live.sum(axis=1).astype(np.float32))[:, None])
    if not augment.lead_sets:
        return kept
    sets = xp.asarray([[lead in each for lead in settings.leads] for each in augment.lead_sets])
    listed = sets[rng.seeds() % len(sets)] & live
    return xp.where(listed.any(axis=1, keepdims=True), listed, kept)


def _handheld_gain(rng: HashedRandom) -> Array:
    sign = 1 - 2 * (rng.random() < sizes.HANDHELD_INVERTED).astype(np.float32)
    return sign * sizes.HANDHELD_GAIN ** rng.signed()


def _shaking(seeds: Array, samples: int, fs: float) -> Array:
    """Tremor, and a burst of motion in or near the slice, as (example, time)."""
    xp, rng = seeds.__array_namespace__(), HashedRandom(seeds)

    def samples_in(span_s: tuple[float, float]) -> Array:
        return fs * (span_s[0] + (span_s[1] - span_s[0]) * rng.random(1))

    frequency = rng.random(_MOTION_SINES) / samples_in(sizes.MOTION_SPAN_S)
    amplitude = rng.standard_normal(_MOTION_SINES) * (2 / _MOTION_SINES) ** 0.5
    motion = sines(samples, frequency, rng.random(_MOTION_SINES), amplitude)
    time = xp.arange(samples, dtype=np.float32)[None] - samples * (rng.signed(1) + 0.5)
    motion *= xp.exp(-xp.minimum(xp.square(time / samples_in(sizes.BURST_S)), 30))
    tremor = sizes.TREMOR_MV * rng.random(1) ** 2 * rng.standard_normal(samples)
    return tremor + sizes.MOTION_MV * rng.random(1) ** 2 * motion


def _only(rows: Array, make: Callable[[Array], Array], seeds: Array) -> Array:
    """`make(seeds)` in the `rows` of a mask, and else 0. NumPy spares itself the other rows."""
    if not isinstance(seeds, np.ndarray):
        return make(seeds) * rows[:, None]
    made = make(seeds[rows] if rows.any() else seeds[:1])
    result = np.zeros((len(seeds), *made.shape[1:]), made.dtype)
    result[rows] = made[: rows.sum()]
    return result


def _noise(leads: int, samples: int, fs: float, level: float, rng: HashedRandom) -> Array:
    """The noise of `add_noise`, as (example, lead, time)."""
    low, high = sizes.BANDS_HZ.astype(np.float32).T[:, None]
    place, share, phase = (rng.random(leads, 2).reshape(-1, 2) for _ in range(3))
    frequency = low + (high - low) * place
    amplitude = level * sizes.SINES_MV.astype(np.float32).T * share * (frequency < fs / 2)
    white = rng.int8(leads, samples).astype(np.float32)
    white *= level * sizes.WHITE_MV / 128 * rng.random(leads, 1)
    white += sines(samples, frequency / fs, phase, amplitude).reshape(white.shape)
    return white


def _lead_changes(augment: Augment, eye: Array, rng: HashedRandom) -> Array:
    """The matrices of `scale_leads` and then `mix_leads`, as (example, lead, lead)."""
    leads, changes = eye.shape[1], eye
    if augment.lead_mix:
        mixing = augment.lead_mix / leads**0.5 * rng.standard_normal(leads, leads)
        changes = (eye + mixing) / (1 + augment.lead_mix**2) ** 0.5
    if augment.lead_gain > 1:
        changes = augment.lead_gain ** rng.signed(leads, 1) * changes
    if augment.lead_dropout:
        draws = rng.random(leads, 1)
        stays = (draws >= augment.lead_dropout) | (draws == draws.max(axis=1, keepdims=True))
        changes = stays * changes
    return changes
