"""Delineation: the bounds of each beat's P wave, QRS and T wave, per lead and over all leads.

A small U-Net labels every sample of every lead with its wave. A beat's global bounds are those that
a third of its leads reach: with twelve leads, the fourth earliest onset and the fourth latest end.
The outermost marks would call half of all normal complexes wide.
"""

from collections.abc import Sequence
from itertools import pairwise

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
    probs = segment(network_input(signal, fs, settings)[1])[0]
    return _segments(probs[..., 1:].transpose(1, 2, 0), settings.fs)


def _segments(probs: np.ndarray, fs: float) -> Segments:
    """Interpolated (onset, end) times where (lead, wave, time) `probs` exceed 0.5, except at the
    record's edges."""
    leads, waves, time = probs.shape
    is_in = np.zeros((leads, waves, time + 1), bool)  # the last sample keeps the rows apart
    np.greater(probs, 0.5, out=is_in[..., :-1], order="C")
    rows, edges = np.divmod(np.array(stretches(is_in.ravel()), int).ravel(), time + 1)
    is_bridged = (rows[2::2] == rows[1:-1:2]) & (edges[2::2] - edges[1:-1:2] < _BRIDGED_S * fs)
    kept = np.ones(len(edges), bool)
    kept[1:-1] = ~is_bridged.repeat(2)
    rows, after = rows[kept][::2], edges[kept].reshape(-1, 2)
    is_long = after[:, 1] - after[:, 0] >= np.array(_MIN_WAVE_S)[rows % waves] * fs
    is_whole = is_long & (after[:, 0] > 0) & (after[:, 1] < time)
    rows, after = rows[is_whole], after[is_whole]
    inside, outside = (probs[*np.divmod(rows[:, None], waves), at] for at in (after, after - 1))
    times_s = (after - (inside - 0.5) / (inside - outside)) / fs
    parts = [times_s[a:b] for a, b in pairwise(np.searchsorted(rows, range(leads * waves + 1)))]
    return [parts[lead * waves : (lead + 1) * waves] for lead in range(leads)]


def bounds_by_lead(segments: Segments, peaks_s: np.ndarray) -> np.ndarray:
    """Wave bounds as (beat, lead, wave, 2) in seconds, NaN where a lead does not show a wave."""
    p, qrs, t = (_stacked(of_wave) for of_wave in zip(*segments, strict=True))
    now = peaks_s[:, None, None]
    before, after = np.append(-np.inf, peaks_s[:-1]), np.append(peaks_s[1:], np.inf)
    apart = np.maximum(qrs[..., 0] - now, now - qrs[..., 1])
    complexes = _best(qrs, -apart, apart <= _NEAR_S)
    onset, end = complexes[..., :1], complexes[..., 1:]
    earliest = np.maximum(before[:, None, None], onset - _MAX_PR_S)
    latest = np.minimum(after[:, None, None], end + _MAX_ST_S)
    p_waves = _best(p, p[..., 0], (p[..., 0] > earliest) & (p[..., 0] < onset))
    t_waves = _best(t, t[..., 1] - t[..., 0], (t[..., 0] > onset) & (t[..., 0] < latest))
    return np.stack([p_waves, complexes, t_waves], axis=2)


def _stacked(by_lead: Sequence[np.ndarray]) -> np.ndarray:
    """One kind of wave as (lead, wave, 2). Each lead's row ends in NaN."""
    stacked = np.full((len(by_lead), 1 + max(map(len, by_lead)), 2), np.nan)
    for row, waves in zip(stacked, by_lead, strict=True):
        row[: len(waves)] = waves
    return stacked


def _best(waves: np.ndarray, merits: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """For each beat and lead, the wave of the highest merit among those `allowed`, or NaN."""
    best = np.where(allowed.any(axis=2), np.where(allowed, merits, -np.inf).argmax(axis=2), -1)
    return waves[np.arange(len(waves)), best]


def global_bounds(bounds: np.ndarray) -> np.ndarray:
    """Bounds over all leads as (beat, wave, 2), NaN where under a third of them show a wave."""
    rank = (bounds.shape[1] - 1) // 3
    return np.stack(
        [np.sort(bounds[..., 0], axis=1)[:, rank], -np.sort(-bounds[..., 1], axis=1)[:, rank]],
        axis=2,
    )
