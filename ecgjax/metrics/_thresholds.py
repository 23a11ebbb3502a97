"""Thresholds say from which probability on a class is in a multi-label answer.

They are tuned on the validation records, for the kept weights. A cut counts only if ten true cases
lie above it and ten other cases below it, and if it answers at most twice as often as the class
occurs. Of the cuts whose F1 is within 2 % of the best, the middle one is taken. The classes without
any such cut are pooled, and share one cut on their calibrated probabilities, by the same rule. If
even the pool is too small, a class is answered where it is more likely than not.
"""

import numpy as np

from ecgjax.metrics._calibration import Calibration
from ecgjax.metrics._ranking import ENOUGH_CASES, counts_above

_NEARLY = 0.98  # of the best F1
_MOST_ANSWERS = 2  # for each true case


def tune_thresholds(
    has: np.ndarray, probabilities: np.ndarray, calibration: Calibration
) -> list[float]:
    """Classes that cannot be tuned alone are tuned together."""
    tuned = list(map(tune_threshold, has.T, probabilities.T))
    rare = [own is None for own in tuned]
    pool = has[:, rare].ravel(), calibration(probabilities)[:, rare].ravel()
    shared = calibration.undo((any(rare) and tune_threshold(*pool)) or 0.5).tolist()
    return [fallback if own is None else own for own, fallback in zip(tuned, shared, strict=True)]


def tune_threshold(positive: np.ndarray, probabilities: np.ndarray) -> float | None:
    """The middle one of the cuts whose F1 is nearly the best, or None if no cut is sound.

    A sound cut has ten true cases above it and ten other cases below it, and answers at most
    twice as often as the class occurs. The very best F1 would turn on a single record.

    >>> tune_threshold(np.arange(40) >= 20, np.arange(40) / 64)
    0.3046875
    >>> tune_threshold(np.arange(40) >= 37, np.arange(40) / 64) is None
    True
    """
    cuts, hits, false = counts_above(positive, probabilities)
    if not cuts.size:
        return None
    called, true = hits + false, hits[-1]
    sound = np.minimum(hits, false[-1] - false) >= ENOUGH_CASES
    f1 = np.where(sound & (called <= _MOST_ANSWERS * true), 2 * hits / (called + true), 0)
    if not f1.any():
        return None
    good = np.flatnonzero(f1 >= _NEARLY * f1.max())
    place = good[(len(good) - 1) // 2]
    return float(cuts[place : place + 2].mean())
