"""Detection of atrial fibrillation (AF) from RR intervals.

Intervals beside a ventricular beat are left out. For the last 12, 28 and 64 that remain, a small
MLP sees their spread, their successive differences, and whether pairs of them recur. Ectopy and AV
blocks are irregular too, but repeat their patterns, and AF does not. The detector cannot see
flutter with a steady block, or AF under a pacemaker.
"""

import numpy as np

from ecgjax.runs._perceptron import probability

NAME, AF = "af_intervals", "AF"  # the shipped run, and its class
RR_HISTORY = 72  # intervals
_SPANS = (12, 28, 64)
_QUANTILES = np.array([0.1, 0.3, 0.5, 0.75, 0.9])
_MIN_INTERVALS = 5
_FEATURES_PER_SPAN = 30


def fibrillation(intervals_s: np.ndarray) -> float | None:
    """The probability of AF at the end of these RR intervals. NaN intervals are ignored."""
    if np.isfinite(intervals_s[-_SPANS[1] :]).sum() < _MIN_INTERVALS:
        return None
    return probability(NAME, AF, rr_features(intervals_s))


def rr_features(intervals_s: np.ndarray) -> np.ndarray:
    logs = np.log(intervals_s[np.isfinite(intervals_s)].clip(0.2, 3))
    return np.concatenate([_span_features(logs[-span:], span) for span in _SPANS])


def _span_features(logs: np.ndarray, span: int) -> np.ndarray:
    def quantiles(values: np.ndarray) -> np.ndarray:
        return np.sort(values)[(_QUANTILES * len(values)).astype(int)]

    if len(logs) < _MIN_INTERVALS:
        return np.zeros(_FEATURES_PER_SPAN)
    apart = np.abs(logs[:, None] - logs)
    pairs = np.maximum(apart[1:, 1:], apart[:-1, :-1])
    np.fill_diagonal(pairs, 9)
    sizes = [*(apart.diagonal(lag) for lag in (1, 2, 3)), pairs.min(axis=1)]
    centred = logs - logs.mean()
    power = centred @ centred + 1e-6
    others = [
        len(logs) / span,
        2 * logs.mean(),
        2 * (centred[1:] @ centred[:-1]) / power,
        2 * (centred[2:] @ centred[:-2]) / power,
        np.log(((pairs < 0.04).sum() + 1) / ((apart < 0.04).sum() + 1)) + 1,
    ]
    scaled = np.log(np.concatenate(list(map(quantiles, sizes))) + 0.01) + 3
    return np.concatenate([scaled, 4 * quantiles(centred), others])
