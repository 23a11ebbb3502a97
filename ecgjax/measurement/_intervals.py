"""PR, QRS and QT of a record's dominant beats, and the median of those beats."""

import functools
from typing import NamedTuple

import numpy as np
import scipy  # which imports `ndimage` on first use

from ecgjax._leads import STANDARD_LEADS
from ecgjax.measurement._fibrillation import fibrillation
from ecgjax.measurement._waves import bounds_by_lead, delineate, global_bounds
from ecgjax.signal._beats import centre_beats, cut_beats
from ecgjax.signal._filters import band_pass32
from ecgjax.signal._hum import without_hum
from ecgjax.signal._limbs import arrange, lacking
from ecgjax.signal._order import median, quantile

_BEFORE_S, _AFTER_S = 0.45, 0.65  # of a median beat
_MIN_CORRELATION, _PREMATURE = 0.8, 0.8  # between like beats; a share of the usual RR interval
_MIN_WAVE_SHARE, _MIN_P_SHARE_IN_AF = 0.5, 0.95  # shares of the dominant beats
_MAX_PR_IQR_S = 0.045
_FAINT_HUM_MV = 0.015  # too little to be worth a finding, but it would tilt the axes
_MIN_P_MV, _MIN_P_LIKENESS, _MIN_P_LIKENESS_IN_AF = 0.03, 0.6, 0.85  # the latter are correlations
_NO_P = "no P wave leads the beats"
_AF = "there are no P waves, and the rhythm is irregular, as in AF"


class MedianBeat(NamedTuple):
    leads: list[str]
    times_s: np.ndarray  # from the beat's centre
    signal: np.ndarray  # (time, lead)
    bounds_s: np.ndarray  # (wave, 2), on the same clock; NaN for a wave that was not measured


class Intervals(NamedTuple):
    beat: MedianBeat
    ms: dict[str, float | str]  # pr_ms, qrs_ms and qt_ms. A string says why there is no value.


def measure_intervals(
    signal: np.ndarray,
    have: list[str],
    fs: float,
    peaks: np.ndarray,
    intervals_s: np.ndarray,
    has_copies: bool = False,
) -> Intervals:
    """`signal` is (time, lead) without gaps. `intervals_s` has the RR that ends at each peak.

    If it `has_copies` of beats, as a completed printout does, their likeness proves no P wave.
    """
    standard = [lead for lead in STANDARD_LEADS if not lacking(have, [lead])]
    signal, leads = arrange(signal, have, standard) if standard else signal, standard or have
    signal = without_hum(signal.astype(np.float32), fs, _FAINT_HUM_MV)[0]
    waves = band_pass32(signal, fs, (0.5, 0.0))
    centres = centre_beats(waves, peaks, fs)
    chosen = _dominant_beats(waves, centres, intervals_s, fs)
    bounds = global_bounds(bounds_by_lead(delineate(signal, fs), centres / fs))[chosen]
    centres = centres[chosen]
    bounds -= (centres / fs)[:, None, None]
    whole = np.isfinite(bounds[:, 1, 0])
    has_room = centres > _BEFORE_S * fs / 1.5, whole, centres < len(signal) - _AFTER_S * fs
    onsets = bounds[:, 1, 0]
    lengths = onsets - bounds[:, 0, 0], bounds[:, 1, 1] - onsets, bounds[:, 2, 1] - onsets

    usual_s = _known_medians(bounds)
    af = functools.cache(lambda: fibrillation(intervals_s) or 0)  # which is seldom needed
    absent = _NO_P, "no QRS could be delineated", "the end of T cannot be seen"
    results: dict[str, float | str] = {}
    for wave, name in enumerate(("pr_ms", "qrs_ms", "qt_ms")):
        spans = lengths[wave][whole & has_room[wave]]
        share, spans = np.isfinite(spans).sum() / max(len(spans), 1), spans[np.isfinite(spans)]
        if not wave and share < _MIN_P_SHARE_IN_AF and af() > 0.9:
            results[name] = _AF
        elif share < _MIN_WAVE_SHARE:
            results[name] = absent[wave]
        elif not wave and quantile(spans, 0.75) - quantile(spans, 0.25) > _MAX_PR_IQR_S:
            results[name] = "the P waves keep no steady distance from the beats"
        else:
            results[name] = 1000 * float(median(spans))
    if not isinstance(results["pr_ms"], str):
        height, likeness = _p_waves(waves, centres[has_room[0]], usual_s, fs)
        if (has_copies or likeness < _MIN_P_LIKENESS_IN_AF) and af() > 0.5:
            results["pr_ms"] = _AF
        elif height < _MIN_P_MV or likeness < _MIN_P_LIKENESS:
            results["pr_ms"] = _NO_P

    before = round(_BEFORE_S * fs)
    usual = median(cut_beats(waves, centres, before, before + round(_AFTER_S * fs)))
    bounds_s = np.full((3, 2), np.nan)
    for wave, value in enumerate(results.values()):
        if not isinstance(value, str):
            bounds_s[wave] = usual_s[wave]
    beat = MedianBeat(leads, (np.arange(len(usual)) - before) / fs, usual, bounds_s)
    return Intervals(beat, results)


def _known_medians(values: np.ndarray) -> np.ndarray:
    """`np.nanmedian` along the first axis, without its masked arrays and its warning."""
    ordered, counts = np.sort(values, axis=0), np.isfinite(values).sum(axis=0, keepdims=True)
    return np.take_along_axis(ordered, np.vstack([counts - 1, counts]) // 2, axis=0).mean(axis=0)


def _p_waves(
    waves: np.ndarray, centres: np.ndarray, bounds_s: np.ndarray, fs: float
) -> tuple[float, float]:
    """The median P wave's height in its best lead, and how alike the beats' P waves are.

    The delineator also marks a P wave on bare baseline, and on a wave of fibrillation.
    """
    first_s, last_s = bounds_s[0, 0] - 0.02, min(bounds_s[0, 1] + 0.02, bounds_s[1, 0] - 0.015)
    each = cut_beats(waves, centres, round(-first_s * fs), max(round((last_s - first_s) * fs), 3))
    each = scipy.ndimage.uniform_filter1d(each, max(round(0.02 * fs), 1), axis=1, mode="nearest")
    ramp = np.linspace(-1, 1, each.shape[1], dtype=np.float32)
    each -= (
        each.mean(axis=1, keepdims=True) + ramp[:, None] * (ramp @ each / (ramp @ ramp))[:, None]
    )
    others = (each.sum(axis=0) - each).reshape(len(each), -1)
    rows = each.reshape(len(each), -1)
    norms = np.linalg.norm(rows, axis=1) * np.linalg.norm(others, axis=1)
    likeness = median((rows * others).sum(axis=1) / (norms + 1e-12)) if len(each) > 2 else 1
    return float(np.ptp(median(each), axis=0).max()), float(likeness)


def _dominant_beats(
    waves: np.ndarray, centres: np.ndarray, intervals_s: np.ndarray, fs: float
) -> np.ndarray:
    """A mask of the commonest morphology. On-time beats count more, which breaks bigeminy's tie."""
    shapes = cut_beats(waves, centres, round(0.1 * fs), round(0.22 * fs))
    shapes = (shapes - shapes.mean(axis=1, keepdims=True)).reshape(len(centres), -1)
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-9
    alike = shapes @ shapes.T > _MIN_CORRELATION
    known = intervals_s[np.isfinite(intervals_s)]
    on_time = ~(intervals_s < _PREMATURE * (quantile(known, 0.7) if len(known) else 0))
    cluster = alike[(alike @ (0.2 + on_time)).argmax()]
    return cluster & on_time if (cluster & on_time).sum() >= 3 else cluster | ~cluster.any()
