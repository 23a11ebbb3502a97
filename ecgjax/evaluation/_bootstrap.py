"""Bootstrap intervals. Patients are drawn, not records, since one patient's records agree.

A draw is a weight on each record. Sorting once and reusing the ranks makes a thousand draws
take a second, where calling scikit-learn for each takes many.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ecgjax.data._labels import Classes, credited
from ecgjax.evaluation._metrics import membership

DRAWS = 1000


class WeightedScores:
    def __init__(
        self, truth: Sequence[Classes], predicted: np.ndarray, probabilities: np.ndarray
    ) -> None:
        self._count = probabilities.shape[1]
        self._actual, self._predicted = credited(truth, predicted), predicted
        self._has = membership(truth, self._count).T
        self._ranks = [np.unique(column, return_inverse=True)[1] for column in probabilities.T]

    def __call__(self, weights: np.ndarray) -> dict[str, np.ndarray]:
        """NaN where the draw leaves a figure undefined."""
        hits = np.bincount(self._actual, weights * (self._actual == self._predicted), self._count)
        sizes = sum(np.bincount(x, weights, self._count) for x in (self._actual, self._predicted))
        with np.errstate(invalid="ignore"):
            f1 = 2 * hits / sizes
            auc = np.array(
                [_auc(*pair, weights) for pair in zip(self._ranks, self._has, strict=True)]
            )
            return {
                "accuracy": hits.sum() / weights.sum(),
                "macro_f1": np.nanmean(f1),
                "macro_auc": np.nansum(auc) / np.isfinite(auc).sum(),
                "mean_of_all_f1": np.nansum(f1) / self._count,
                "f1": f1,
            }


def _auc(ranks: np.ndarray, positive: np.ndarray, weights: np.ndarray) -> float:
    """The chance that a positive outranks a negative, ties counting half."""
    above, below = np.bincount(ranks, weights * positive), np.bincount(ranks, weights * ~positive)
    return above @ (below.cumsum() - below / 2) / (above.sum() * below.sum())


def intervals(scores: WeightedScores, patients: np.ndarray) -> dict[str, Any]:
    """95 % percentile intervals as [low, high], or a list of those for per-class figures."""
    rng = np.random.default_rng(0)
    count = patients.max() + 1
    draws = defaultdict(list)
    for _ in range(DRAWS):
        weights = np.bincount(rng.integers(count, size=count), minlength=count)[patients]
        for name, value in scores(weights).items():
            draws[name].append(value)
    return {name: _interval(np.array(values)) for name, values in draws.items()}


def _interval(values: np.ndarray) -> Any:
    if values.ndim == 2:
        return [_interval(column) for column in values.T]
    defined = values[np.isfinite(values)]
    return np.percentile(defined, [2.5, 97.5]).tolist() if defined.size else None
