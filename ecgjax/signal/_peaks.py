"""Finding R peaks: a vote among runs of SleepECG's Pan-Tompkins detector on several views.

benchmarks/peaks.py compares the libraries. The vote and its bands were chosen on DS1 of MIT-BIH.
"""

import numpy as np
import sleepecg
from jaxtyping import Float, Int

from ecgjax.signal._filters import band_pass, resample

REFRACTORY_S = 0.2
_FS = 180.0  # the detector's filters count in samples, so it gets one rate
_BROAD_HZ = (1.0, 17.0)  # so low that a broad ventricular beat is as steep as a narrow one
_SUMMED_HZ = (2.0, 25.0)
_SAME_S = 0.11  # votes this close are for one beat
_LEARNING_S = 3  # the detector reads its first thresholds from the start, however short the signal
_LEAST_MV = 0.04  # from peak to trough; its thresholds would otherwise sink into any noise
_STEEPER = 2
_BLUNT, _T_WAVE_S, _ONE_INTERVAL = 0.3, 0.4, 1.3
_REACH_S, _BASELINE_S = 0.08, 0.25


def find_peaks(signal: Float[np.ndarray, "time lead"], fs: float) -> Int[np.ndarray, " beat"]:
    """The samples of the R peaks, in a signal in mV without gaps. Flat leads have no vote."""
    live = signal[:, np.ptp(signal, axis=0) > 0]
    if not live.size:
        return np.zeros(0, int)
    slow = resample(live, fs, _FS)
    slow = np.pad(slow, ((0, max(round(_LEARNING_S * _FS) - len(slow), 0)), (0, 0)), "edge")
    waves = band_pass(slow, _FS, _SUMMED_HZ, order=2)
    views = [*band_pass(slow, _FS, _BROAD_HZ, order=2).T, np.linalg.norm(waves, axis=1)]
    views += [slow[:, 0]] * (len(views) % 2 == 0)  # no ties
    votes = np.sort(np.concatenate([_detect(view) for view in views]))
    beats = np.split(votes, np.flatnonzero(np.diff(votes) > _SAME_S * _FS) + 1)
    places = np.array([own[len(own) // 2] for own in beats if 2 * len(own) > len(views)], int)
    places = _past_p_waves(waves, places)

    heights = np.ptp(_around(waves, places, _REACH_S * _FS), axis=1).max(axis=1)
    places = _without_blunt_extras(waves, places[heights >= _LEAST_MV])
    peaks = _summits(live[:, 0], np.rint(places * fs / _FS).astype(int), fs)
    return peaks[np.diff(peaks, prepend=-np.inf) > REFRACTORY_S * fs]


def _detect(view: np.ndarray) -> np.ndarray:
    # It skips a constant start, which could leave too little to learn from.
    varies = view[0] != view[1] or np.ptp(view[: len(view) - round(2 * _FS)])
    return sleepecg.detect_heartbeats(view, _FS) if varies else np.zeros(0, int)


def _around(signal: np.ndarray, places: np.ndarray, samples: float) -> np.ndarray:
    reach = round(samples)
    return signal.take(places[:, None] + np.arange(-reach, reach + 1), axis=0, mode="clip")


def _past_p_waves(waves: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The detector may fire on a P wave, and is then deaf to the far steeper complex after it."""
    slopes, reach = np.abs(np.gradient(waves, axis=0)).max(axis=1), round(_REACH_S * _FS)
    own, later = (_around(slopes, places + ahead, _REACH_S * _FS) for ahead in (0, 2 * reach))
    steeper = later.max(axis=1) > _STEEPER * own.max(axis=1)
    return np.where(steeper, places + reach + later.argmax(axis=1), places)


def _without_blunt_extras(waves: np.ndarray, places: np.ndarray) -> np.ndarray:
    """A T wave is blunt in all leads. One lead's noise is so in another, and leaves the rhythm."""
    if len(places) < 3:
        return places
    slopes = np.abs(np.diff(_around(waves, places, _REACH_S * _FS), axis=1)).max(axis=1)
    blunt = slopes < _BLUNT * np.median(slopes, axis=0)
    before, after = np.diff(places, prepend=-np.inf), np.diff(places, append=np.inf)
    t_wave = blunt.all(axis=1) & (before < _T_WAVE_S * _FS)
    noise = blunt.any(axis=1) & (before + after < _ONE_INTERVAL * np.median(before))
    return places[~(t_wave | noise)]


def _summits(lead: np.ndarray, places: np.ndarray, fs: float) -> np.ndarray:
    """Where each complex is farthest from the baseline. The detector marks a slope."""
    waves = _around(lead, places, _REACH_S * fs)
    baselines = np.median(_around(lead, places, _BASELINE_S * fs), axis=1, keepdims=True)
    summits = places + np.abs(waves - baselines).argmax(axis=1) - waves.shape[1] // 2
    return np.sort(summits.clip(0, len(lead) - 1))
