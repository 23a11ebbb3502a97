"""Recognises beats too fast for the beat finder, and waves whose lengths no heart has."""

import numpy as np

from ecgjax.measurement._intervals import Intervals
from ecgjax.signal._beats import cut_beats
from ecgjax.signal._filters import band_pass32, resample
from ecgjax.signal._qrs import find_qrs, qrs_envelope

_FS, _SEARCHED_S, _REACH = 200, 10, 12
_SHORTEST_S, _FAST_S = 0.09, 0.24  # RR intervals: 250 a minute is fast
_MIN_BEATS, _ALIKE, _MIN_SHARE = 10, 0.8, 0.7  # a correlation, and the share of beats that reach it
_MIN_CONTRAST = 1.3  # between a complex's envelope and that beside it
_MISSED = 1.1  # a mean RR interval this much above the true one has lost beats


def too_fast(signal: np.ndarray, fs: float, rr_s: float) -> str:
    """The true rate in words, if equal complexes recur faster than the mean RR interval says."""
    waves = resample(signal[: round(_SEARCHED_S * fs)], fs, _FS)
    envelope = qrs_envelope(waves, _FS, (15.0, 45.0), _SHORTEST_S / 2)
    peaks = find_qrs(envelope, _FS, _SHORTEST_S)
    if len(peaks) < _MIN_BEATS or (true_s := np.diff(peaks).mean() / _FS) > _FAST_S:
        return ""
    shapes = cut_beats(band_pass32(waves, _FS, (3.0, 30.0)), peaks, _REACH, 2 * _REACH)
    shapes = shapes.reshape(len(peaks), -1)
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-9
    usual = np.median(shapes, axis=0)
    are_alike = np.mean(shapes @ usual > _ALIKE * np.linalg.norm(usual)) > _MIN_SHARE
    are_apart = np.median(envelope[peaks]) > _MIN_CONTRAST * np.quantile(envelope, 0.2)
    if are_alike and are_apart and not rr_s < _MISSED * true_s:
        return f"about {round(6 / true_s) * 10} a minute"
    return ""


def wrong_rate(intervals: Intervals, rr_s: float) -> str:
    """In words, if all waves are about twice or half as long as they can be.

    Heart block with a wide escape comes near the first, but has neither a PR nor so long a QTc.
    """
    pr, qrs, qt = (np.nan if isinstance(x, str) else x for x in intervals.ms.values())
    qtc = qt / rr_s ** (1 / 3)
    is_confirmed = qtc > 0 and (pr > 0 or len(intervals.beat.leads) > 2)  # one lead hides parts
    shortest_qrs = 75 if is_confirmed else 58
    if qrs > 130 and qt > 500 and (qtc > 560 or (qtc > 500 and pr > 230)) and not pr < 130:
        how = "long"
    elif qrs < shortest_qrs and rr_s < 0.75 and not (qtc > 325 or pr > 125):
        how = "short"
    else:
        return ""
    values = [f"{name} {x:.0f} ms" for name, x in (("PR", pr), ("QRS", qrs), ("QT", qt)) if x > 0]
    return f"all waves are too {how} ({60 / rr_s:.0f} a minute, {', '.join(values)})"
