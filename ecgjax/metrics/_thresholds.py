"""A multi-label task predicts each class whose probability reaches its threshold.

Thresholds are tuned on the validation records, for the best checkpoint. A candidate needs ten
positives above it and ten negatives below it. It may predict the class at most twice as often as
the class occurs. Of the candidates whose F1 is within 2 % of the best, the middle one is taken.
Classes without a candidate are pooled, and share one threshold on their calibrated probabilities,
chosen by the same rule. If even the pool is too small, that threshold is 0.5.
"""

import numpy as np

from ecgjax.metrics._calibration import Calibration
from ecgjax.metrics._ranking import MIN_CASES, counts_above

_MIN_RELATIVE_F1 = 0.98  # of the best F1
_MAX_PREDICTED = 2  # predicted positives for each actual positive


def tune_thresholds(
    has: np.ndarray, probabilities: np.ndarray, calibration: Calibration
) -> list[float]:
    """Each class's threshold. Classes that are too rare to tune alone are tuned together."""
    tuned = list(map(tune_threshold, has.T, probabilities.T))
    rare = [cut is None for cut in tuned]
    pool = has[:, rare].ravel(), calibration(probabilities)[:, rare].ravel()
    shared = calibration.undo((any(rare) and tune_threshold(*pool)) or 0.5).tolist()
    return [fallback if cut is None else cut for cut, fallback in zip(tuned, shared, strict=True)]


def tune_threshold(positive: np.ndarray, probabilities: np.ndarray) -> float | None:
    """The middle one of the valid thresholds with nearly the best F1, or None if none is valid.

    A valid threshold has ten positives above it and ten negatives below it, and predicts the class
    at most twice as often as it occurs. The very best F1 would depend on a single record.

    >>> tune_threshold(np.arange(40) >= 20, np.arange(40) / 64)
    0.3046875
    >>> tune_threshold(np.arange(40) >= 37, np.arange(40) / 64) is None
    True
    """
    cuts, hits, false = counts_above(positive, probabilities)
    if not cuts.size:
        return None
    predicted, true = hits + false, hits[-1]
    valid = np.minimum(hits, false[-1] - false) >= MIN_CASES
    f1 = np.where(valid & (predicted <= _MAX_PREDICTED * true), 2 * hits / (predicted + true), 0)
    if not f1.any():
        return None
    good = np.flatnonzero(f1 >= _MIN_RELATIVE_F1 * f1.max())
    index = good[(len(good) - 1) // 2]
    return float(cuts[index : index + 2].mean())
