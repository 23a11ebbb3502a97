"""R-peak and noise detection with one small U-Net.

The network labels each sample of each lead as beat, noise or neither. The leads then vote on the
beats, each weighted by how clean it is. A noisy lead thus costs no beat that another lead shows,
and only a stretch in which every lead is noise is unreadable.
"""

from typing import NamedTuple

import numpy as np
import scipy  # which imports `signal` and `ndimage` on first use

from ecgjax.config._data_keys import Preprocess
from ecgjax.measurement._segmenters import shipped_segmenter
from ecgjax.runs._shipped import FINDER
from ecgjax.signal._beats import cut_beats
from ecgjax.signal._filters import band_pass, resample
from ecgjax.signal._gaps import stretches

REFRACTORY_S = 0.2
_BEAT, _NOISE = 1, 2  # the finder's classes
_USUAL_MV = (0.25, 6.0)  # a lead's peak-to-peak amplitude in the networks' training data
_MIN_QRS_MV = 0.04  # a smaller complex is no beat
_REACH_S, _BASELINE_S = 0.06, 0.25
_MIN_NOISE_S, _MIN_READABLE_S = 1.0, 4.0
_WEAK_NOISE, _WEAK_NOISE_S = 0.08, 8.0  # a low noise probability counts if it lasts
_PAUSE_S, _QUIET = 2.0, 0.5  # a pause stays within this share of the beats' height


class Peaks(NamedTuple):
    samples: np.ndarray
    noisy: np.ndarray  # (time, lead)
    unreadable: np.ndarray  # (time,): no live lead can be read


def network_input(
    signal: np.ndarray, fs: float, settings: Preprocess
) -> tuple[np.ndarray, np.ndarray]:
    """The resampled, filtered signal in mV, and a copy with each lead scaled into `_USUAL_MV`."""
    waves = band_pass(resample(signal, fs, settings.fs), settings.fs, settings.band_hz)
    waves = np.asfortranarray(waves, np.float32)  # as NumPy is slow along rows of a few leads
    swings = np.ptp(waves, axis=0)
    scales = swings.clip(*_USUAL_MV) / np.maximum(swings, 1e-9)
    return waves, (waves * np.where(swings > _MIN_QRS_MV / 4, scales, 0)).astype(np.float32)


def find_peaks(signal: np.ndarray, dead: np.ndarray, fs: float, window_s: float) -> Peaks:
    """Find R peaks and noise in a (time, lead) signal in mV, bridged where it is `dead`."""
    segment, settings = shipped_segmenter(FINDER, window_s)
    (waves, scaled), rate = network_input(signal, fs, settings), settings.fs
    probs = np.asfortranarray(segment(scaled))
    to_input = np.arange(len(waves)) * len(signal) // len(waves)
    live = ~dead.T.take(to_input, axis=1).T & scaled.any(axis=0)
    votes = (probs[..., _BEAT] * live).sum(axis=1)
    votes /= np.maximum(((1 - probs[..., _NOISE]) * live).sum(axis=1), 0.5)
    votes = scipy.ndimage.uniform_filter1d(votes, 5)
    places = scipy.signal.find_peaks(np.pad(votes, 1), 0.5, distance=REFRACTORY_S * rate)[0] - 1
    reach = round(_REACH_S * rate) + 2
    heights = np.ptp(cut_beats(waves, places, reach, 2 * reach), axis=1)
    places, heights = (x[heights.max(axis=1) > _MIN_QRS_MV] for x in (places, heights))

    noisy = scipy.ndimage.uniform_filter1d(probs[..., _NOISE].T, round(rate)).T > 0.5
    unreadable = (noisy | ~live).all(axis=1) & live.any(axis=1)
    # Strong electrode motion can look half like an ECG, but then it does for seconds on end.
    suspect = (np.where(live, probs[..., _NOISE], 1).min(axis=1) > _WEAK_NOISE) & live.any(axis=1)
    unreadable |= (
        scipy.ndimage.uniform_filter1d(suspect.astype(float), round(_WEAK_NOISE_S * rate)) > 0.5
    )
    is_read = ~unreadable[places]
    places, heights = places[is_read], heights[is_read]
    if len(places) > 1:
        _mark_noisy_pauses(unreadable, waves, places, np.median(heights, axis=0), live, rate)
    unreadable = _smooth_noise_mask(unreadable, rate) & live.any(axis=1)
    to_network = np.arange(len(signal)) * len(waves) // len(signal)
    places = places[~unreadable[places]]
    clearest = (
        (probs[places, :, _NOISE] > 0.2).argmin(axis=1)
        if live.all()
        else live[places].argmax(axis=1)
    )
    samples = _apexes(signal, np.rint(places * fs / rate).astype(int), clearest, fs)
    return Peaks(samples, noisy.T.take(to_network, axis=1).T, unreadable[to_network])


def _mark_noisy_pauses(
    unreadable: np.ndarray,
    waves: np.ndarray,
    places: np.ndarray,
    heights: np.ndarray,
    live: np.ndarray,
    fs: float,
) -> None:
    """Mark a long RR interval unreadable unless a lead is quiet in it, as it may hide beats."""
    for index in np.flatnonzero(np.diff(places) > _PAUSE_S * fs):
        first, last = places[index] + round(0.15 * fs), places[index + 1] - round(0.15 * fs)
        if (shown := live[first:last].all(axis=0)).any():
            swings = np.ptp(waves[first + round(0.45 * fs) : last], axis=0)
            unreadable[first:last] = (swings > _QUIET * heights)[shown].all()


def _smooth_noise_mask(marked: np.ndarray, fs: float) -> np.ndarray:
    """Drop brief noise from the mask, and fill in brief readable stretches amid noise."""
    runs = [
        run for run in stretches(marked) if run[1] - run[0] >= min(_MIN_NOISE_S * fs, len(marked))
    ]
    result, before = np.zeros_like(marked), -np.inf
    for start, end in runs:
        result[int(before) if start - before < _MIN_READABLE_S * fs else start : end] = True
        before = end
    return result


def _apexes(signal: np.ndarray, places: np.ndarray, leads: np.ndarray, fs: float) -> np.ndarray:
    """Move each peak to where its QRS complex is farthest from the baseline."""
    reach, wide = round(_REACH_S * fs), round(_BASELINE_S * fs)
    rows = (places[:, None] + np.arange(-wide, wide + 1)).clip(0, len(signal) - 1)
    around = signal[rows, leads[:, None]]
    heights = np.abs(around - np.median(around, axis=1, keepdims=True))
    summits = places + heights[:, wide - reach : wide + reach + 1].argmax(axis=1) - reach
    return summits.clip(0, len(signal) - 1)
