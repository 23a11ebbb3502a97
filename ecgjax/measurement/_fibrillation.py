"""Whether the atria fibrillate, from the intervals between beats.

Intervals beside a ventricular beat are left out. Of the last 12, 28 and 64 that remain, a small
network sees how much they spread, how much they change, and whether their pairs recur. Ectopy and
blocks are irregular too, but repeat their patterns, and fibrillation does not. It cannot see
flutter with a steady block, or fibrillation under a pacemaker.
"""

import numpy as np

from ecgjax.runs._perceptron import probability

NAME = "af_intervals"
REMEMBERED = 72  # intervals
_SPANS = (12, 28, 64)
_SHARES = np.array([0.1, 0.3, 0.5, 0.75, 0.9])
_LEAST = 5  # intervals
_FIGURES = 30  # of one span


def fibrillation(intervals_s: np.ndarray) -> float | None:
    """The probability at the end of these intervals, of which those that do not count are NaN."""
    if np.isfinite(intervals_s[-_SPANS[1] :]).sum() < _LEAST:
        return None
    return float(probability(NAME, interval_figures(intervals_s)))


def interval_figures(intervals_s: np.ndarray) -> np.ndarray:
    logs = np.log(intervals_s[np.isfinite(intervals_s)].clip(0.2, 3))
    return np.concatenate([_of_span(logs[-span:], span) for span in _SPANS])


def _of_span(logs: np.ndarray, span: int) -> np.ndarray:
    def ranks(values: np.ndarray) -> np.ndarray:
        return np.sort(values)[(_SHARES * len(values)).astype(int)]

    if len(logs) < _LEAST:
        return np.zeros(_FIGURES)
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
    scaled = np.log(np.concatenate(list(map(ranks, sizes))) + 0.01) + 3
    return np.concatenate([scaled, 4 * ranks(centred), others])
