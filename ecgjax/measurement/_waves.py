"""Delineation: the bounds of each beat's P wave, QRS and T wave, per lead and over all leads.

A small U-Net labels every sample of every lead with its wave. A beat's global bounds are those that
a third of its leads reach: with twelve leads, the fourth earliest onset and the fourth latest end.
The outermost marks would call half of all normal complexes wide.
"""

import numpy as np

from ecgjax.measurement._peaks import network_input
from ecgjax.measurement._segmenters import shipped_segmenter
from ecgjax.runs._shipped import DELINEATOR
from ecgjax.signal._gaps import stretches

WINDOW_S = 10.25  # of the networks' input: a resting ECG in one piece
WAVES = ("P", "QRS", "T")
_MIN_WAVE_S = (0.03, 0.03, 0.05)
_BRIDGED_S = 0.02
_NEAR_S, _MAX_PR_S, _MAX_ST_S = 0.08, 0.55, 0.45

Segments = list[list[np.ndarray]]  # for each lead and wave, (onset, end) in seconds


def delineate(signal: np.ndarray, fs: float) -> Segments:
    """Find the waves in each lead of a (time, lead) signal in mV, without gaps."""
    segment, settings = shipped_segmenter(DELINEATOR, WINDOW_S)
    probs = segment(network_input(signal, fs, settings)[1])
    return [
        [
            _segments(probs[:, lead, wave + 1], settings.fs, _MIN_WAVE_S[wave])
            for wave in range(len(WAVES))
        ]
        for lead in range(signal.shape[1])
    ]


def _segments(probs: np.ndarray, fs: float, shortest_s: float) -> np.ndarray:
    """Interpolated (onset, end) times where `probs` exceeds 0.5, except at the record's edges."""
    runs: list[list[int]] = []
    for start, end in stretches(probs > 0.5):
        if runs and start - runs[-1][1] < _BRIDGED_S * fs:
            runs[-1][1] = end
        else:
            runs.append([start, end])
    whole = [(a, b) for a, b in runs if a > 0 and b < len(probs) and b - a >= shortest_s * fs]
    after = np.array(whole, int).reshape(-1, 2)
    return (after - (probs[after] - 0.5) / (probs[after] - probs[after - 1])) / fs


def bounds_by_lead(segments: Segments, peaks_s: np.ndarray) -> np.ndarray:
    """Wave bounds as (beat, lead, wave, 2) in seconds, NaN where a lead does not show a wave."""
    bounds = np.full((len(peaks_s), len(segments), len(WAVES), 2), np.nan)
    before, after = np.append(-np.inf, peaks_s[:-1]), np.append(peaks_s[1:], np.inf)
    for lead, (p, qrs, t) in enumerate(segments):
        if not len(qrs):
            continue
        apart = np.maximum(qrs[:, 0] - peaks_s[:, None], peaks_s[:, None] - qrs[:, 1])
        bounds[:, lead, 1] = _best(qrs, -apart, apart <= _NEAR_S)
        onset, end = bounds[:, lead, 1].T[..., None]
        earliest = np.maximum(before[:, None], onset - _MAX_PR_S)
        latest = np.minimum(after[:, None], end + _MAX_ST_S)
        bounds[:, lead, 0] = _best(p, p[:, 0], (p[:, 0] > earliest) & (p[:, 0] < onset))
        bounds[:, lead, 2] = _best(t, t[:, 1] - t[:, 0], (t[:, 0] > onset) & (t[:, 0] < latest))
    return bounds


def _best(waves: np.ndarray, merits: np.ndarray, allowed: np.ndarray) -> np.ndarray | float:
    """For each beat, the wave of the highest merit among those `allowed` (beat, wave), or NaN."""
    if not allowed.any():
        return np.nan
    best = waves[np.where(allowed, merits, -np.inf).argmax(axis=1)]
    return np.where(allowed.any(axis=1, keepdims=True), best, np.nan)


def global_bounds(bounds: np.ndarray) -> np.ndarray:
    """Bounds over all leads as (beat, wave, 2), NaN where under a third of them show a wave."""
    rank = (bounds.shape[1] - 1) // 3
    return np.stack(
        [np.sort(bounds[..., 0], axis=1)[:, rank], -np.sort(-bounds[..., 1], axis=1)[:, rank]],
        axis=2,
    )
