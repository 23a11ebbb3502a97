"""Waves that a QRS detector must not take for beats, added to its training windows."""

import numpy as np

from ecgjax.signal._filters import band_pass, fill_gaps
from ecgjax.signal._gaps import stretches
from ecgjax.simulate._artefacts import envelope

_TALL_T, _STANDSTILL, _FAINT = 0.12, 0.15, 0.06  # shares of the examples


def add_distractors(
    signal: np.ndarray, label: np.ndarray, fs: float, rng: np.random.Generator
) -> None:
    """Change some (time, lead) windows in place. `label` is positive at their beats."""
    beats_s = np.array(stretches(label[:, 0] > 0)).reshape(-1, 2).mean(axis=1) / fs
    kind, heights = rng.random(), np.ptp(signal, axis=0)
    if len(beats_s) < 3:
        return
    if kind < _TALL_T and (rr_s := np.median(np.diff(beats_s))) > 0.45:
        peaks_s = beats_s + min(rng.uniform(0.2, 0.36) * rr_s**0.5, 0.4)
        sizes = heights * rng.uniform(0.4, 2.3) * rng.uniform(0.5, 1, len(heights))
        waves = _bumps(len(signal), peaks_s, rng.uniform(0.02, 0.06), fs)
        signal += waves * sizes * rng.choice([-1, 1, 1], len(heights))
    elif _TALL_T <= kind < _TALL_T + _STANDSTILL:
        _add_standstill(signal, label, beats_s, fs, rng)
    elif kind > 1 - _FAINT:  # small beats are still beats
        signal *= min(rng.uniform(0.1, 0.3) / heights.max(), 1)


def _add_standstill(
    signal: np.ndarray, label: np.ndarray, beats_s: np.ndarray, fs: float, rng: np.random.Generator
) -> None:
    """Remove the beats up to an end of the window, or all. Mostly the P waves go on."""
    length, leads = signal.shape
    cuts = ((beats_s[:-1] + 0.65 * np.diff(beats_s)) * fs).astype(int)
    cut = int(rng.choice(cuts))
    start, end = [(-length, cut), (cut, 2 * length), (-length, 2 * length)][rng.integers(3)]
    quiet = rng.normal(0, rng.uniform(0.002, 0.02), signal.shape)
    if (kind := rng.random()) < 0.65:
        quiet += _atrial_activity(signal, beats_s, fs, rng)
    elif kind < 0.85:
        peaks_s = np.arange(-rng.random(), length / fs + 1, rng.uniform(0.5, 1.2))
        waves = _bumps(length, peaks_s, rng.uniform(0.018, 0.032), fs)
        biphasic = np.gradient(waves, axis=0) * 0.03 * fs * rng.normal(0, 0.4, leads)
        quiet += (waves * rng.uniform(-1, 1, leads) + biphasic) * rng.uniform(0.05, 0.25)
    share = envelope(length, start, end)
    signal += share * (quiet - signal)
    label[share[:, 0] > 0.5] = np.minimum(label[share[:, 0] > 0.5], 0)


def _atrial_activity(
    signal: np.ndarray, beats_s: np.ndarray, fs: float, rng: np.random.Generator
) -> np.ndarray:
    """The signal with each QRS and T wave bridged, which leaves its P waves."""
    times_s, end_s = np.arange(len(signal)) / fs, np.append(beats_s, np.inf)
    to_next = end_s[np.searchsorted(beats_s, times_s)] - times_s
    since_last = times_s - np.append(0, beats_s)[np.searchsorted(beats_s, times_s)]
    is_atrial = (to_next > rng.uniform(0.07, 0.11)) & (to_next < rng.uniform(0.27, 0.5))
    is_atrial &= since_last > rng.uniform(0.42, 0.52)
    return band_pass(fill_gaps(np.where(is_atrial[:, None], signal, np.nan)), fs, (0.7, 0.0))


def _bumps(length: int, peaks_s: np.ndarray, width_s: float, fs: float) -> np.ndarray:
    """A (time, 1) sum of Gaussians of height 1."""
    apart_s = np.arange(length)[:, None] / fs - peaks_s
    return np.exp(-0.5 * np.square(apart_s / width_s).clip(max=50)).sum(axis=1, keepdims=True)
