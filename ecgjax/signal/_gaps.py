"""Finds and bridges the samples where a lead is missing or flat."""

import numpy as np
from jaxtyping import Bool, Float

from ecgjax.signal._filters import fill_gaps
from ecgjax.signal._order import moving_max, moving_swing

_FLAT_S, _FLAT_MV = 2.0, 0.015  # a pause between beats has more noise than this
_BRIDGED_S = 0.03  # a gap so short hides no beat
_ZEROS_S, _HELD_S = 0.1, 0.5  # the shortest filler of zeros, and of another constant
_ZEROS_STEP_MV, _HELD_STEP_MV = 0.012, 0.05


def without_filler(
    signal: Float[np.ndarray, "time lead"], fs: float
) -> Float[np.ndarray, "time lead"]:
    """The signal with NaN where a logger filled in lost samples, with zeros or another constant.

    Filler is constant in all leads at once, and starts or ends with a step. A noiseless or coarsely
    quantised baseline is constant too, but it is left gradually.

    >>> ramp = np.array([[0.1], [0.2], [0], [0], [0], [0.6], [0.7]])
    >>> np.isnan(without_filler(ramp, fs=20))[:, 0].nonzero()[0].tolist()
    [2, 3, 4]
    """
    steps = np.fmax.reduce(np.abs(np.diff(signal.T.copy())), axis=0)
    runs = [(a, b) for a, b in stretches(steps == 0) if b - a + 1 >= max(_ZEROS_S * fs, 3)]
    if not runs:
        return signal
    by_lead, repaired = np.abs(np.diff(signal, axis=0)), signal.copy()
    resolution = by_lead.min(where=by_lead > 0, initial=np.inf)
    for first, last in runs:
        is_zero = not np.nan_to_num(signal[first]).any()
        edge = np.nan_to_num(steps[max(first - 1, 0) : last + 1]).max()
        is_step = edge > max(1.5 * resolution, _ZEROS_STEP_MV if is_zero else _HELD_STEP_MV)
        if is_step and (is_zero or last - first >= _HELD_S * fs):
            repaired[first : last + 1] = np.nan
    return repaired


def dead_samples(
    signal: Float[np.ndarray, "time lead"], fs: float
) -> Bool[np.ndarray, "time lead"]:
    missing, filled = ~np.isfinite(signal.T), fill_gaps(signal).T
    short, span = round(_BRIDGED_S * fs) | 1, round(_FLAT_S * fs) | 1
    flat = moving_swing(filled, span) < _FLAT_MV
    if len(signal) >= span:  # a window that the signal's end cuts short proves nothing
        flat[:, : span // 2] = flat[:, len(signal) - span // 2 :] = False
    if missing.any():
        missing = moving_max(~moving_max(~missing, short), short)
        flat &= ~moving_max(missing, span)  # nor does the line that fills a gap
    return (missing | moving_max(flat, span) if flat.any() else missing).T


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
    padded = np.zeros(len(marked) + 2, bool)  # `np.diff` takes several times as long
    padded[1:-1] = marked
    edges = (padded[1:] != padded[:-1]).nonzero()[0].tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
