"""Finding R peaks: a vote among runs of SleepECG's Pan-Tompkins detector on several views.

benchmarks/peaks.py compares the libraries. The vote and its bands were chosen on DS1 of MIT-BIH.
"""

import numpy as np
import sleepecg
from jaxtyping import Float, Int

from ecgjax.signal._filters import band_pass, resample

REFRACTORY_S = 0.2
_FS = 180  # the detector's filters count in samples, so it gets one rate
_BROAD_HZ = (1.0, 17.0)  # so low that a broad ventricular beat is as steep as a narrow one
_SUMMED_HZ = (2.0, 25.0)
_SAME_S = 0.11  # votes this close are for one beat
_LEARNING_S = 3  # the detector reads its first thresholds from the start, however short the signal
_LEAST_MV = 0.04  # from peak to trough; its thresholds would otherwise sink into any noise
_REACH_S = 0.06


def find_peaks(signal: Float[np.ndarray, "time lead"], fs: float) -> Int[np.ndarray, " beat"]:
    """The samples of the R peaks, in a signal in mV without gaps. Flat leads have no vote."""
    live = signal[:, np.ptp(signal, axis=0) > 0]
    if not live.size:
        return np.zeros(0, int)
    slow = resample(live, fs, _FS)
    slow = np.pad(slow, ((0, max(_LEARNING_S * _FS - len(slow), 0)), (0, 0)), "edge")
    waves = band_pass(slow, _FS, _SUMMED_HZ, order=2)
    views = [*band_pass(slow, _FS, _BROAD_HZ, order=2).T, np.linalg.norm(waves, axis=1)]
    views += [slow[:, 0]] * (len(views) % 2 == 0)  # no ties
    votes = np.sort(np.concatenate([_detect(view) for view in views]))
    beats = np.split(votes, np.flatnonzero(np.diff(votes) > _SAME_S * _FS) + 1)
    places = np.array([own[len(own) // 2] for own in beats if 2 * len(own) > len(views)], int)

    heights = np.ptp(_around(waves, places, _FS), axis=1).max(axis=1)
    peaks = _summits(live, np.rint(places[heights >= _LEAST_MV] * fs / _FS).astype(int), fs)
    return peaks[np.diff(peaks, prepend=-np.inf) > REFRACTORY_S * fs]


def _detect(view: np.ndarray) -> np.ndarray:
    # It skips a constant start, which could leave too little to learn from.
    varies = view[0] != view[1] or np.ptp(view[: len(view) - 2 * _FS])
    return sleepecg.detect_heartbeats(view, _FS) if varies else np.zeros(0, int)


def _around(signal: np.ndarray, places: np.ndarray, fs: float) -> np.ndarray:
    reach = round(_REACH_S * fs)
    return signal.take(places[:, None] + np.arange(-reach, reach + 1), axis=0, mode="clip")


def _summits(signal: np.ndarray, places: np.ndarray, fs: float) -> np.ndarray:
    """Where the first lead is farthest from the line between the ends of each complex."""
    waves = _around(signal[:, 0], places, fs)
    waves = waves - np.linspace(waves[:, 0], waves[:, -1], waves.shape[1], axis=1)
    summits = places + np.abs(waves).argmax(axis=1) - waves.shape[1] // 2
    return summits.clip(0, len(signal) - 1)
