"""Start-point translation and noise injection (Jin and Dong, 2015), and changes to whole leads."""

from collections.abc import Sequence

import numpy as np

from ecgjax.config._schema import Augment
from ecgjax.signal._limbs import reduce_to

_WHITE_MV = 0.1
_SINES = ((0.1, (0.0, 0.2)), (0.15, (45.0, 90.0)))  # largest amplitude in mV, and band in Hz


def translate(start: int, shift: int, samples: int, length: int, rng: np.random.Generator) -> int:
    """A random start among the `shift` from `start` on.

    Where those would run off the record's end, they slide back. A record shorter than the
    slice loses nothing: it moves within its padding, and the start is negative.
    """
    if not shift:
        return start
    lowest, highest = sorted((0, samples - length))
    first = max(lowest, min(start, highest - shift + 1))
    return int(rng.integers(first, min(first + shift - 1, highest), endpoint=True))


def add_noise(signal: np.ndarray, fs: float, level: float, rng: np.random.Generator) -> np.ndarray:
    """Add white noise, baseline wander and mains-like hum, drawn afresh for each lead.

    `signal` is (time, lead) in mV, and `level` 1 gives the paper's amplitudes. The paper then
    subtracts each lead's mean. We subtract the noise's, which is the same for high-passed leads
    and otherwise keeps training input like test input.
    """
    samples, leads = signal.shape

    def draw(low: float, high: float) -> np.ndarray:
        return rng.uniform(low, high, (leads, 1)).astype(np.float32)

    time_s = np.arange(samples, dtype=np.float32) / np.float32(fs)
    noise = (2 * rng.random((leads, samples), np.float32) - 1) * draw(0, _WHITE_MV)
    for largest_mv, band_hz in _SINES:
        frequency = draw(*band_hz)
        # Resampling removes what lies above half the rate; it must not come back as an alias.
        amplitude = draw(0, largest_mv) * (frequency < fs / 2)
        noise += amplitude * np.sin(2 * np.pi * frequency * time_s + draw(0, 2 * np.pi))
    noise -= noise.mean(axis=1, keepdims=True)
    return signal + level * noise.T


def scale_leads(
    signal: np.ndarray, gain: float, dropout: float, rng: np.random.Generator
) -> np.ndarray:
    """Scale each lead by 1 / `gain` to `gain`, and zero it with chance `dropout`, but never all."""
    leads = signal.shape[1]
    draws = rng.random(leads)
    factors = gain ** rng.uniform(-1, 1, leads) * (draws >= min(dropout, np.max(draws)))
    return signal * factors.astype(np.float32)


def random_subset(signal: np.ndarray, leads: Sequence[str], rng: np.random.Generator) -> np.ndarray:
    """The record as if only some of its leads had been taken. Every number of them is as likely."""
    live = [leads[column] for column in np.flatnonzero(signal.any(axis=0)).tolist()]
    kept = rng.permutation(live)[: rng.integers(1, max(len(live), 1), endpoint=True)]
    return reduce_to(signal, leads, kept.tolist())


def perturb(
    signal: np.ndarray, fs: float, settings: Augment, rng: np.random.Generator
) -> np.ndarray:
    """Every change of amplitude that the recipe asks for. A dropped lead is flat, not noisy."""
    if settings.noise:
        signal = add_noise(signal, fs, settings.noise, rng)
    if settings.offset:
        shifts = 2 * rng.random(signal.shape[1], np.float32) - 1
        signal = signal + settings.offset * shifts
    if settings.lead_gain > 1 or settings.lead_dropout:
        signal = scale_leads(signal, settings.lead_gain, settings.lead_dropout, rng)
    return signal
