"""Augmentations: start-point translation and noise (Jin and Dong, 2015), and per-lead changes.

A function of a `Signal` runs on NumPy arrays with NumPy's generator, and on JAX arrays with
`_keyed.KeyedRandom`. `_batch_augment` has the same augmentations for whole batches.
"""

import math
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from ecgjax.config._data_keys import Augment
from ecgjax.signal._limbs import reduce_to

WHITE_MV = 0.1
SINES_MV = np.array([[0.1], [0.15]])  # the largest amplitudes of wander and of hum
BANDS_HZ = np.array([[0.0, 0.2], [45.0, 90.0]])
HANDHELD_GAIN, HANDHELD_INVERTED = 1.8, 0.15
TREMOR_MV, MOTION_MV = 0.04, 0.4  # the largest standard deviations
MOTION_SPAN_S, BURST_S = (0.05, 0.6), (0.3, 3.0)

Signal = Any  # (time, lead) in mV
Random = Any


def translate(start: int, shift: int, samples: int, length: int, rng: Random) -> Any:
    """A random slice start in [`start`, `start + shift`).

    If that range runs off the record's end, it slides back. A record shorter than the
    slice loses nothing: it moves within its padding, and the start is negative.
    """
    if not shift:
        return start
    lowest, highest = sorted((0, samples - length))
    first = max(lowest, min(start, highest - shift + 1))
    return rng.integers(first, min(first + shift - 1, highest), endpoint=True)


def add_noise(signal: Signal, fs: Any, level: Any, rng: Random, coarse: bool = False) -> Signal:
    """Add white noise, baseline wander and mains-like hum, drawn afresh for each lead.

    `signal` is (time, lead) in mV, and `level` 1 gives the paper's amplitudes. The paper then
    subtracts each lead's mean. We subtract the noise's, which is the same for high-passed leads
    and otherwise keeps training input like test input.

    `coarse` white noise has 256 levels, under a microvolt apart, and a quarter of the random bits.
    """
    xp, (samples, leads) = signal.__array_namespace__(), signal.shape
    if coarse:
        bits = rng.bit_generator.random_raw(-(-signal.size // 8)).view(np.int8)
        noise, largest = bits[: signal.size].reshape(leads, samples).astype(np.float32), 128.0
    else:
        noise, largest = rng.random((leads, samples), np.float32) - 0.5, 0.5
    noise *= (level / largest * rng.uniform(0, WHITE_MV, (leads, 1))).astype(np.float32)

    place, share, phase = rng.random((len(SINES_MV), 3, leads)).swapaxes(0, 1)
    frequency = BANDS_HZ[:, :1] + np.diff(BANDS_HZ) * place
    # Resampling removes what lies above Nyquist; it must not come back as an alias.
    amplitude = level * SINES_MV * share * (frequency < fs / 2)
    noise += sines(samples, frequency.T / fs, phase.T, amplitude.T)
    noise -= xp.einsum("lt->l", noise)[:, None] / samples  # which is faster than `mean`
    return signal + noise.T


def sines(samples: int, frequency: Any, phase: Any, amplitude: Any) -> Any:
    """Each lead's sum of sines, as (lead, time). The arguments are (lead, sine), in cycles.

    By sin(a + b) = sin a cos b + cos a sin b, a few coarse and fine angles give all the others.

    >>> sines(4, np.array([[0.25]]), np.array([[0.125]]), np.sqrt([[2]])).round(4).tolist()
    [[1.0, 1.0, -1.0, -1.0]]
    """
    xp, steps = phase.__array_namespace__(), np.arange(math.isqrt(samples) + 1)
    fine = frequency[:, :, None] * steps[None, None]
    turns = xp.stack([fine * len(steps) + phase[:, :, None], fine])
    angle = (turns - xp.rint(turns)).astype(np.float32) * np.float32(2 * np.pi)
    sin, cos, amplitude = xp.sin(angle), xp.cos(angle), amplitude[:, :, None].astype(np.float32)
    coarse = xp.concatenate([sin[0] * amplitude, cos[0] * amplitude], axis=1)
    square = coarse.swapaxes(1, 2).copy() @ xp.concatenate([cos[1], sin[1]], axis=1)
    return square.reshape(len(square), -1)[:, :samples]


def scale_leads(signal: Signal, gain: Any, dropout: Any, rng: Random) -> Signal:
    """Scale each lead by 1 / `gain` to `gain`, and zero it with chance `dropout`, but never all."""
    xp, leads = signal.__array_namespace__(), signal.shape[1]
    draws = rng.random(leads)
    factors = gain ** rng.uniform(-1, 1, leads) * (draws >= xp.minimum(dropout, draws.max()))
    run = math.gcd(len(signal), 320)  # NumPy is slow on rows of twelve
    tiled = xp.tile(factors.astype(np.float32), (1, run))
    return (signal.reshape(-1, run * leads) * tiled).reshape(signal.shape)


def offset_leads(signal: Signal, offset: Any, rng: Random) -> Signal:
    return signal + offset * (2 * rng.random((1, signal.shape[1]), np.float32) - 1)


def mix_leads(signal: Signal, amount: Any, rng: Random) -> Signal:
    """Add to each lead a random sum of all, `amount` times as large. The mean power stays."""
    xp, leads = signal.__array_namespace__(), signal.shape[1]
    mixing = np.eye(leads) + amount / np.sqrt(leads) * rng.standard_normal((leads, leads))
    return signal @ (mixing / xp.hypot(1, amount)).astype(np.float32)


def some_of(count: int, rng: Random) -> Any:
    """A random mask of the leads to keep. Each count from 1 to `count` is equally likely."""
    return rng.permutation(count).argsort() < rng.integers(1, max(count, 1), endpoint=True)


def random_subset(
    signal: np.ndarray,
    leads: Sequence[str],
    rng: np.random.Generator,
    sets: Sequence[Sequence[str]] = (),
) -> np.ndarray:
    """The record as if only a random one of the `sets` of leads had been recorded.

    Without sets, or for an empty one, it keeps random leads, with each count equally likely.
    """
    live = [leads[column] for column in np.flatnonzero(signal.any(axis=0)).tolist()]
    kept = sets[int(rng.integers(len(sets)))] if sets else ()
    if not set(kept) & set(live):
        kept = list(compress(live, some_of(len(live), rng)))
    return reduce_to(signal, leads, kept)


def as_handheld(signal: np.ndarray, fs: float, rng: np.random.Generator) -> np.ndarray:
    """Make the one non-flat lead look like a watch's or a hand-held recorder's: with a random
    gain, sometimes inverted, with tremor, and with a burst of motion."""
    column, samples = signal.any(axis=0).argmax(), len(signal)
    sign = -1 if rng.random() < HANDHELD_INVERTED else 1
    lead = sign * HANDHELD_GAIN ** rng.uniform(-1, 1) * signal[:, column]
    tremor, motion = rng.standard_normal((2, samples))
    window = np.hanning(max(round(fs * rng.uniform(*MOTION_SPAN_S)), 3))
    motion = np.convolve(motion, window / np.linalg.norm(window))[:samples]
    distance = (np.arange(samples) - rng.uniform(0, samples)) / (fs * rng.uniform(*BURST_S))
    lead = lead + TREMOR_MV * rng.random() ** 2 * tremor
    lead = lead + MOTION_MV * rng.random() ** 2 * np.exp(-np.square(distance)) * motion
    held = np.zeros_like(signal)
    held[:, column] = lead
    return held


def perturb(
    signal: Signal, fs: float, settings: Augment, rng: Random, coarse: bool = False
) -> Signal:
    """Apply every amplitude augmentation that the recipe sets. A dropped lead has no noise."""
    if settings.noise:
        signal = add_noise(signal, fs, settings.noise, rng, coarse)
    if settings.offset:
        signal = offset_leads(signal, settings.offset, rng)
    if settings.lead_gain > 1 or settings.lead_dropout:
        signal = scale_leads(signal, settings.lead_gain, settings.lead_dropout, rng)
    return mix_leads(signal, settings.lead_mix, rng) if settings.lead_mix else signal
