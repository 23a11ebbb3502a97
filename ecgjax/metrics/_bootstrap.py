"""Bootstrap intervals. Patients are resampled, since one patient's records are correlated.

A draw is a weight on each record. Sorting once and reusing the ranks makes a thousand draws
take a second, where calling scikit-learn for each takes many.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ecgjax.metrics._ranking import Areas

DRAWS = 1000
_BLOCK_WEIGHTS = 2**16  # weights per block of draws, few enough for the CPU cache

Draws = dict[Any, np.ndarray]  # each metric's value in every draw


class WeightedScores:
    """Classification metrics under bootstrap weights. All arrays are (record, class). `has` marks
    all true classes, and `actual` those that the prediction is scored against."""

    def __init__(
        self, has: np.ndarray, actual: np.ndarray, chosen: np.ndarray, probabilities: np.ndarray
    ) -> None:
        self._labelled = ~np.isnan(probabilities).all(axis=1)
        self._right = (actual == chosen).all(axis=1) & self._labelled
        self._hits, self._sizes = (actual & chosen).astype(float), actual.astype(float) + chosen
        self._true = actual.astype(float)
        self._areas = list(map(Areas, has.T, probabilities.T))

    def __call__(self, weights: np.ndarray) -> Draws:
        """The metrics for (draw, record) `weights`, with NaN where one is undefined."""
        hits, sizes = weights @ self._hits, weights @ self._sizes
        by_record = np.ascontiguousarray(weights.T)
        auc, auprc = np.stack([areas(by_record) for areas in self._areas], axis=2)
        with np.errstate(invalid="ignore"):
            f1, true = 2 * hits / sizes, weights @ self._true
            return {
                "accuracy": weights @ self._right / (weights @ self._labelled),
                "macro_f1": _mean(f1),
                "micro_f1": 2 * hits.sum(axis=1) / sizes.sum(axis=1),
                "macro_auc": _mean(auc),
                "macro_auprc": _mean(auprc),
                "mean_of_all_f1": np.nansum(f1, axis=1) / f1.shape[1],
                "f1": f1,
                "auc": auc,
                "auprc": auprc,
                "sensitivity": hits / true,
                "precision": hits / (sizes - true),
            }


def _mean(values: np.ndarray) -> np.ndarray:
    return np.nansum(values, axis=1) / np.isfinite(values).sum(axis=1)


def draw(scores: Callable[[np.ndarray], Draws], patients: np.ndarray) -> Draws:
    """Bootstrap `scores`, which is called with (draw, record) weights, a block at a time.

    The draws depend on `patients` alone, so two results on the same records are paired.
    """
    rng = np.random.default_rng(0)
    count, block = patients.max() + 1, max(_BLOCK_WEIGHTS // len(patients), 1)
    blocks = []
    for first in range(0, DRAWS, block):
        picks = (rng.integers(count, size=count) for _ in range(min(block, DRAWS - first)))
        weights = np.array([np.bincount(pick, minlength=count) for pick in picks], float)
        blocks.append(scores(weights[:, patients]))
    return {name: np.concatenate([result[name] for result in blocks]) for name in blocks[0]}


def interval(values: np.ndarray) -> list[float] | None:
    """The 95 % percentile interval, over the draws in which the metric is defined."""
    defined = values[np.isfinite(values)]
    return np.percentile(defined, [2.5, 97.5]).tolist() if defined.size else None


def paired(
    first: Callable[[np.ndarray], Draws],
    second: Callable[[np.ndarray], Draws],
    patients: np.ndarray,
) -> tuple[Draws, Draws, Draws]:
    """Paired bootstrap: both point estimates, and `second` minus `first` in every draw."""

    def change(weights: np.ndarray) -> Draws:
        before, after = first(weights), second(weights)
        return {name: after[name] - before[name] for name in before}

    a, b = (scores(np.ones((1, len(patients)))) for scores in (first, second))
    return {k: x[0] for k, x in a.items()}, {k: x[0] for k, x in b.items()}, draw(change, patients)
