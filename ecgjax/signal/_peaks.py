"""R peaks are a majority vote among three runs of SleepECG's Pan-Tompkins detector.

It runs on each lead, low-passed so that broad beats count as much as narrow ones, and on the leads'
magnitude. The peaks' shapes then correct the vote: P waves, T waves and noise go, and small, sharp
beats come in. A complex under 0.04 mV is no beat. All of it was chosen on DS1 of MIT-BIH, where
benchmarks/peaks.py compares it with the libraries.
"""

import numpy as np
import sleepecg
from jaxtyping import Float, Int

from ecgjax.signal._filters import band_pass, resample
from ecgjax.signal._peak_repairs import FS, REACH_S, REFRACTORY_S, around, repaired

_BROAD_HZ = (1.0, 17.0)  # so low that a broad ventricular beat is as steep as a narrow one
_SUMMED_HZ = (2.0, 25.0)
_SAME_S = 0.11  # votes this close are for one beat
_LEARNING_S = 3  # the detector reads its first thresholds from the start, however short the signal
_BASELINE_S = 0.25


def find_peaks(signal: Float[np.ndarray, "time lead"], fs: float) -> Int[np.ndarray, " beat"]:
    """The samples of the R peaks, in a signal in mV without gaps. Flat leads have no vote.

    Examples:
        >>> spikes = np.exp(-np.square((np.arange(2500) % 250 - 125) / 3))
        >>> find_peaks(spikes[:, None], fs=250)[:3].tolist()
        [125, 375, 625]
    """
    live = signal[:, np.ptp(signal, axis=0) > 0]
    if not live.size:
        return np.zeros(0, int)
    slow = resample(live, fs, FS)  # the detector's filters count in samples
    slow = np.pad(slow, ((0, max(round(_LEARNING_S * FS) - len(slow), 0)), (0, 0)), "edge")
    waves = band_pass(slow, FS, _SUMMED_HZ, order=2)
    views = [*band_pass(slow, FS, _BROAD_HZ, order=2).T, np.linalg.norm(waves, axis=1)]
    views += [slow[:, 0]] * (len(views) % 2 == 0)  # no ties
    votes = np.sort(np.concatenate([_detect(view) for view in views]))
    beats = np.split(votes, np.flatnonzero(np.diff(votes) > _SAME_S * FS) + 1)
    places = np.array([own[len(own) // 2] for own in beats if len(own)], int)
    elected = np.array([2 * len(own) > len(views) for own in beats if len(own)], bool)
    places = repaired(waves, places, elected)
    peaks = _summits(live[:, 0], np.rint(places * fs / FS).astype(int), fs)
    return peaks[np.diff(peaks, prepend=-np.inf) > REFRACTORY_S * fs]


def _detect(view: np.ndarray) -> np.ndarray:
    # It skips a constant start, which could leave too little to learn from.
    varies = view[0] != view[1] or np.ptp(view[: len(view) - round(2 * FS)])
    return sleepecg.detect_heartbeats(view, FS) if varies else np.zeros(0, int)


def _summits(lead: np.ndarray, places: np.ndarray, fs: float) -> np.ndarray:
    """Where each complex is farthest from the baseline. The detector marks a slope."""
    waves = around(lead, places, REACH_S * fs)
    baselines = np.median(around(lead, places, _BASELINE_S * fs), axis=1, keepdims=True)
    summits = places + np.abs(waves - baselines).argmax(axis=1) - waves.shape[1] // 2
    return np.sort(summits.clip(0, len(lead) - 1))
