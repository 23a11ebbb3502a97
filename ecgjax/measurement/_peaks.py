"""R-peak and noise detection with one small U-Net.

The network labels each sample of each lead as beat, noise or neither. The leads then vote on the
beats, each weighted by how clean it is. A noisy lead thus costs no beat that another lead shows,
and only a stretch in which every lead is noise is unreadable. A lead that is quiet, relative to
its beats, is never noise. Each decision looks only a few seconds either way, so that a stream's
blocks agree where they overlap.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # which imports `ndimage` on first use

from ecgjax.config._data_keys import Preprocess
from ecgjax.measurement._segmenters import shipped_segmenter
from ecgjax.runs._shipped import FINDER
from ecgjax.signal._beats import cut_beats
from ecgjax.signal._filters import band_pass32, resample
from ecgjax.signal._gaps import stretches
from ecgjax.signal._order import median, moving_max, moving_swing
from ecgjax.signal._qrs import peaks_above

REFRACTORY_S = 0.2
_BEAT, _NOISE = 1, 2  # the finder's classes
_USUAL_MV = (0.25, 6.0)  # a lead's peak-to-peak amplitude in the networks' training data
_MIN_QRS_MV = 0.04  # a smaller complex is no beat
_REACH_S, _BASELINE_S = 0.06, 0.25
_MIN_NOISE_S, _MIN_READABLE_S = 1.0, 4.0
_WEAK_NOISE, _WEAK_NOISE_S = 0.08, 8.0  # a low noise probability counts if it lasts
_PAUSE_S, _IN_PAUSE = 2.0, 0.5  # a pause stays within this share of the beats' height
_QUIET_S, _QUIET = 1.0, 0.3  # and a quiet lead within this one
_FAINT, _MAX_P_MV, _SURE = 0.3, 0.35, 0.85  # a beat so faint needs so many votes
_MIN_BEATS = 4  # that give the beats' height


class Peaks(NamedTuple):
    samples: np.ndarray
    noisy: np.ndarray  # (time, lead)
    unreadable: np.ndarray  # (time,): no live lead can be read


@dataclass
class Heights:
    """Each lead's QRS height in mV. A stream keeps it, for the blocks that have few beats."""

    mv: np.ndarray | None = None


def network_input(
    signal: np.ndarray, fs: float, settings: Preprocess
) -> tuple[np.ndarray, np.ndarray]:
    """The resampled, filtered signal in mV, and a copy with each lead scaled into `_USUAL_MV`."""
    waves = band_pass32(resample(signal, fs, settings.fs), settings.fs, settings.band_hz)
    waves = np.asfortranarray(waves)  # as NumPy is slow along rows of a few leads
    swings = np.ptp(waves, axis=0)
    scales = swings.clip(*_USUAL_MV) / np.maximum(swings, 1e-9)
    return waves, (waves * np.where(swings > _MIN_QRS_MV / 4, scales, 0)).astype(np.float32)


def find_peaks(
    signal: np.ndarray,
    dead: np.ndarray,
    fs: float,
    window_s: float,
    usual: Heights | None = None,
) -> Peaks:
    """Find R peaks and noise in a (time, lead) signal in mV, bridged where it is `dead`."""
    segment, settings = shipped_segmenter(FINDER, window_s)
    (waves, scaled), rate = network_input(signal, fs, settings), settings.fs
    probs = np.asfortranarray(segment(scaled)[0])
    to_input = np.arange(len(waves)) * len(signal) // len(waves)
    live = ~dead.T.take(to_input, axis=1).T & scaled.any(axis=0)
    votes = (probs[..., _BEAT] * live).sum(axis=1)
    votes /= np.maximum(((1 - probs[..., _NOISE]) * live).sum(axis=1), 0.5)
    votes = scipy.ndimage.uniform_filter1d(votes, 5)
    places = peaks_above(np.concatenate([[0], votes, [0]]), 0.5, REFRACTORY_S * rate) - 1
    reach = round(_REACH_S * rate) + 2
    heights = np.ptp(cut_beats(waves, places, reach, 2 * reach), axis=1)
    usual, is_beat = usual or Heights(), heights.max(axis=1) > _MIN_QRS_MV
    if usual.mv is not None:  # the P waves of a standstill can look like small beats
        is_faint = heights < np.minimum(_FAINT * usual.mv, _MAX_P_MV).clip(_MIN_QRS_MV)
        is_beat &= ~is_faint.all(axis=1) | (votes[places] > _SURE)
    places, heights = places[is_beat], heights[is_beat]

    noisy = scipy.ndimage.uniform_filter1d(probs[..., _NOISE].T, round(rate)).T > 0.5
    is_noise = (noisy | ~live).all(axis=1)
    suspect = np.where(live, probs[..., _NOISE], 1).min(axis=1) > _WEAK_NOISE
    is_read = ~_unreadable(is_noise, suspect, live.any(axis=1), rate)[places]
    if is_read.sum() >= (1 if usual.mv is None else _MIN_BEATS):
        usual.mv = median(heights[is_read])
    quiet, still = _is_quiet(waves, live, usual.mv, rate)
    unreadable = _unreadable(is_noise, suspect, live.any(axis=1) & ~quiet, rate)
    places = places[~unreadable[places]]
    unreadable |= _may_hide_beats(places, ~still, live.any(axis=1), rate)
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


def _unreadable(
    is_noise: np.ndarray, suspect: np.ndarray, can_be_noise: np.ndarray, fs: float
) -> np.ndarray:
    """Strong electrode motion can look half like an ECG, but then it does for seconds on end."""
    suspect = (suspect & can_be_noise).astype(float)
    lasts = scipy.ndimage.uniform_filter1d(suspect, round(_WEAK_NOISE_S * fs)) > 0.5
    return (is_noise | lasts) & can_be_noise


def _is_quiet(
    waves: np.ndarray, live: np.ndarray, heights: np.ndarray | None, fs: float
) -> np.ndarray:
    """Where a live lead stays within `_QUIET`, and `_IN_PAUSE`, of its height for a second."""
    if heights is None:
        return np.zeros((2, len(waves)), bool)
    live = live & (heights > _MIN_QRS_MV)
    span, limits = round(_QUIET_S * fs) | 1, np.stack([_QUIET * heights, _IN_PAUSE * heights])
    is_within = (moving_swing(waves.T, span) < limits[..., None]) & ~moving_max(~live.T, span)
    return moving_max(is_within.any(axis=1), span)


def _may_hide_beats(
    places: np.ndarray, is_loud: np.ndarray, is_live: np.ndarray, fs: float
) -> np.ndarray:
    """The loud parts of the long stretches without a beat, which are therefore no pauses."""
    hidden, is_beat = np.zeros_like(is_loud), np.zeros_like(is_loud)
    is_beat[places] = True
    margin, t_wave, reach = (round(seconds * fs) for seconds in (0.15, 0.65, _MIN_NOISE_S))
    for first, last in stretches(is_live & ~is_beat):
        if last - first > _PAUSE_S * fs:
            loud = is_loud[first : last - margin * is_beat[last : last + 1].any()].copy()
            follows_beat = is_beat[max(first - 1, 0)]
            loud[: t_wave * follows_beat] = False
            hidden[first:][: len(loud)] = moving_max(loud, 2 * reach + 1)
            hidden[first : first + margin * follows_beat] = False
    return hidden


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
    heights = np.abs(around - median(around.T)[:, None])
    summits = places + heights[:, wide - reach : wide + reach + 1].argmax(axis=1) - reach
    return summits.clip(0, len(signal) - 1)
