"""Finds and bridges the samples where a lead is missing or flat."""

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from ecgjax.signal._filters import fill_gaps

_FLAT_S, _FLAT_MV = 2.0, 0.015  # a pause between beats has more noise than this
_BRIDGED_S = 0.03  # a gap so short hides no beat


def dead_samples(
    signal: Float[np.ndarray, "time lead"], fs: float
) -> Bool[np.ndarray, "time lead"]:
    missing, filled = ~np.isfinite(signal.T), fill_gaps(signal).T
    short, span = round(_BRIDGED_S * fs) | 1, round(_FLAT_S * fs) | 1
    flat = maximum_filter1d(filled, span) - minimum_filter1d(filled, span) < _FLAT_MV
    if len(signal) >= span:  # a window that the signal's end cuts short proves nothing
        flat[:, : span // 2] = flat[:, len(signal) - span // 2 :] = False
    if missing.any():
        missing = maximum_filter1d(minimum_filter1d(missing, short), short)
        flat &= ~maximum_filter1d(missing, span)  # nor does the line that fills a gap
    return (missing | maximum_filter1d(flat, span) if flat.any() else missing).T


def bridged(
    signal: Float[np.ndarray, "time lead"], dead: Bool[np.ndarray, "time lead"]
) -> Float[np.ndarray, "time lead"]:
    """The signal with dead or missing samples interpolated, so that filters meet no step."""
    return fill_gaps(np.where(dead, np.nan, signal) if dead.any() else signal)


def stretches(marked: Bool[np.ndarray, " time"]) -> list[tuple[int, int]]:
    """The start and the exclusive end of each run of True.

    >>> stretches(np.array([True, False, True, True]))
    [(0, 1), (2, 4)]
    """
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
