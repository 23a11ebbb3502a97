"""Scores of single-answer classification. docs/evaluation.md defines them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn import metrics

from ecgjax.data._labels import Classes, credited
from ecgjax.io._cpsc import CPSC_CLASSES

Scores = dict[str, Any]

_CPSC_GROUPS = {"af": [1], "block": [2, 3, 4], "pc": [5, 6], "st": [7, 8]}


def membership(truth: Sequence[Classes], count: int) -> np.ndarray:
    """(record, class): whether the class is among the record's."""
    return np.array([[index in classes for index in range(count)] for classes in truth])


def score(
    truth: Sequence[Classes], predicted: np.ndarray, probabilities: np.ndarray, names: Sequence[str]
) -> Scores:
    """A figure that the records leave undefined is None."""
    actual = credited(truth, predicted)
    confusion = np.zeros((len(names), len(names)), int)
    np.add.at(confusion, (actual, predicted), 1)
    has = membership(truth, len(names))

    per_class = {}
    for index, name in enumerate(names):
        hits, true, called = (
            confusion[index, index],
            confusion[index].sum(),
            confusion[:, index].sum(),
        )
        others = len(truth) - true
        ranked = 0 < has[:, index].sum() < len(truth)
        per_class[name] = {
            "n": int(true),
            "precision": _ratio(hits, called),
            "sensitivity": _ratio(hits, true),
            "specificity": _ratio(others - (called - hits), others),
            "f1": _ratio(2 * hits, true + called),
            "auc": metrics.roc_auc_score(has[:, index], probabilities[:, index])
            if ranked
            else None,
        }

    scores = {
        "n": len(truth),
        "accuracy": _ratio(confusion.trace(), len(truth)),
        "macro_f1": _mean([row["f1"] for row in per_class.values()]),
        "macro_auc": _mean([row["auc"] for row in per_class.values()]),
        "per_class": per_class,
        "confusion": confusion.tolist(),
    }
    if tuple(names) == CPSC_CLASSES:
        scores["cpsc"] = _cpsc(confusion)
    return scores


def _cpsc(confusion: np.ndarray) -> Scores:
    """The mean is always of nine: a class that never occurs counts as 0."""
    hits, sizes = 2 * confusion.diagonal(), confusion.sum(axis=0) + confusion.sum(axis=1)
    groups = {name: _ratio(hits[of].sum(), sizes[of].sum()) for name, of in _CPSC_GROUPS.items()}
    return {"f1": float(np.mean(hits / np.maximum(sizes, 1))), **groups}


def _ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None


def _mean(values: Sequence[Any]) -> float | None:
    defined = [value for value in values if value is not None]
    return _ratio(sum(defined), len(defined))
