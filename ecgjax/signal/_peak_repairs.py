"""Correcting a detector's vote by the shapes and the rhythm of its peaks.

Every number here was chosen on DS1 of MIT-BIH, as recorded and with added noise, pauses and tall
T waves. Places are samples at FS, and `waves` is the band-passed signal, (time, lead) in mV.
"""

from functools import partial

import numpy as np
import scipy.signal

FS = 180.0
REFRACTORY_S, REACH_S = 0.2, 0.08
_LEAST_MV = 0.04  # from peak to trough; the detector's thresholds would sink into any noise
_STEEPER = 2
_TWIN_S = 0.28  # of two peaks this close, a clearly weaker one is false
_LONG_INTERVAL = 1.4


def repaired(waves: np.ndarray, places: np.ndarray, elected: np.ndarray) -> np.ndarray:
    """The beats, given every place with a vote and which of those have a majority."""
    places = _past_p_waves(waves, places)
    large = np.ptp(around(waves, places, REACH_S * FS), axis=1).max(axis=1) >= _LEAST_MV
    sure = np.unique(places[elected & large])
    outvoted = places[~elected & large]
    for repair in (_without_doubtful, _with_small, partial(_with_outvoted, outvoted)):
        sure = repair(waves, sure) if len(sure) >= 3 else sure  # fewer show nothing typical
    return sure


def around(signal: np.ndarray, places: np.ndarray, samples: float) -> np.ndarray:
    reach = round(samples)
    return signal.take(places[:, None] + np.arange(-reach, reach + 1), axis=0, mode="clip")


def _past_p_waves(waves: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The detector may fire on a P wave, and is then deaf to the far steeper complex after it."""
    slopes, reach = np.abs(np.gradient(waves, axis=0)).max(axis=1), round(REACH_S * FS)
    own, later = (around(slopes, places + ahead, REACH_S * FS) for ahead in (0, 2 * reach))
    steeper = later.max(axis=1) > _STEEPER * own.max(axis=1)
    return np.where(steeper, places + reach + later.argmax(axis=1), places)


def _without_doubtful(waves: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The detector lowers its thresholds in a pause until it finds something.

    Sizes are shares of a typical beat's, which is above the median since many may be false.
    """
    shapes = around(waves, places, REACH_S * FS)
    slopes, bends = (np.abs(np.diff(shapes, order, axis=1)).max(axis=1) for order in (1, 2))
    background = np.median(around(np.abs(np.diff(waves, axis=0)), places, FS / 2), axis=1)
    steep, sharp, tall = (
        (sizes / np.maximum(np.quantile(sizes, 0.7, axis=0), 1e-9)).min(axis=1)
        for sizes in (np.linalg.norm(slopes, axis=1, keepdims=True), bends, np.ptp(shapes, 1))
    )
    before = np.diff(places, prepend=-np.inf) / FS
    after = np.diff(places, append=np.inf) / FS
    p_or_t_wave = (steep < 0.36) & (sharp < 0.21)
    lost_in_noise = (tall < 0.5) & (slopes < 5 * background).all(axis=1)
    outside_the_rhythm = (sharp < 0.25) & (before + after < 1.5 * np.median(before))
    weaker_twin = (after < _TWIN_S) & (steep < 0.8 * np.roll(steep, -1))
    weaker_twin |= (before < _TWIN_S) & (tall < 0.6 * np.roll(tall, 1))
    return places[~(p_or_t_wave | lost_in_noise | outside_the_rhythm | weaker_twin)]


def _with_small(waves: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Large ventricular beats raise the thresholds above normal ones, which are no less sharp."""
    bends = np.abs(np.diff(waves, 2, axis=0))
    least = 0.4 * np.median(around(bends, places, REACH_S * FS).max(axis=1), axis=0)
    spikes, _ = scipy.signal.find_peaks(bends[:, 0], least[0], distance=REFRACTORY_S * FS)
    spikes = spikes[np.abs(spikes[:, None] - places).min(axis=1) > _TWIN_S * FS]
    own = around(bends, spikes, REACH_S * FS).max(axis=1)
    background = np.median(around(bends, spikes, FS / 2), axis=1)
    clear = (own > least).all(axis=1) & (own > 15 * background).any(axis=1)
    return np.union1d(places, spikes[clear])


def _with_outvoted(outvoted: np.ndarray, waves: np.ndarray, places: np.ndarray) -> np.ndarray:
    """A minority is enough for a beat in an interval that is too long, if it passes for one."""
    inside = outvoted[(outvoted > places[0]) & (outvoted < places[-1])]
    index = np.searchsorted(places, inside)
    before, after = inside - places[index - 1], places[index] - inside
    room = before + after > _LONG_INTERVAL * np.median(np.diff(places))
    every = np.union1d(places, inside[room & (np.minimum(before, after) > _TWIN_S * FS)])
    if len(every) == len(places):
        return places
    return np.union1d(places, _without_doubtful(waves, every))
