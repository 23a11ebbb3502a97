"""Bootstrap intervals. Patients are drawn, not records, since one patient's records agree.

A draw is a weight on each record. Sorting once and reusing the ranks makes a thousand draws
take a second, where calling scikit-learn for each takes many.
"""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

DRAWS = 1000

Draws = dict[str, np.ndarray]  # each figure's value in every draw


class WeightedScores:
    """All arrays are (record, class). `has` is every class of a record, and `actual` those that
    its answer is scored against."""

    def __init__(
        self, has: np.ndarray, actual: np.ndarray, chosen: np.ndarray, probabilities: np.ndarray
    ) -> None:
        self._has, self._right = has.T, (actual == chosen).all(axis=1)
        self._hits, self._sizes = (actual & chosen).astype(float), actual.astype(float) + chosen
        self._ranks = [np.unique(column, return_inverse=True)[1] for column in probabilities.T]

    def __call__(self, weights: np.ndarray) -> dict[str, np.ndarray]:
        """NaN where the draw leaves a figure undefined."""
        hits, sizes = weights @ self._hits, weights @ self._sizes
        with np.errstate(invalid="ignore"):
            f1 = 2 * hits / sizes
            auc, auprc = np.array(
                [_areas(*pair, weights) for pair in zip(self._ranks, self._has, strict=True)]
            ).T
            return {
                "accuracy": weights @ self._right / weights.sum(),
                "macro_f1": _mean(f1),
                "micro_f1": 2 * hits.sum() / sizes.sum(),
                "macro_auc": _mean(auc),
                "macro_auprc": _mean(auprc),
                "mean_of_all_f1": np.nansum(f1) / len(f1),
                "f1": f1,
            }


def _mean(values: np.ndarray) -> np.ndarray:
    return np.nansum(values) / np.isfinite(values).sum()


def _areas(ranks: np.ndarray, positive: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The chance that a positive outranks a negative, ties counting half; and average precision."""
    above, below = np.bincount(ranks, weights * positive), np.bincount(ranks, weights * ~positive)
    auc = above @ (below.cumsum() - below / 2) / (above.sum() * below.sum())
    precision = above[::-1].cumsum() / np.maximum((above + below)[::-1].cumsum(), 1e-30)
    return auc, above[::-1] @ precision / above.sum() if np.isfinite(auc) else np.nan


def draw(scores: Callable[[np.ndarray], dict[str, np.ndarray]], patients: np.ndarray) -> Draws:
    """The draws depend on `patients` alone, so two results on the same records are paired."""
    rng = np.random.default_rng(0)
    count = patients.max() + 1
    draws = defaultdict(list)
    for _ in range(DRAWS):
        weights = np.bincount(rng.integers(count, size=count), minlength=count)[patients]
        for name, value in scores(weights.astype(float)).items():
            draws[name].append(value)
    return {name: np.array(values) for name, values in draws.items()}


def interval(values: np.ndarray) -> list[float] | None:
    """The central 95 % of the draws in which the figure is defined."""
    defined = values[np.isfinite(values)]
    return np.percentile(defined, [2.5, 97.5]).tolist() if defined.size else None
