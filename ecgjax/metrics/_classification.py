"""Scores of single-answer classification. docs/evaluation.md defines them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn import metrics

from ecgjax.data._classes import Classes, credited, membership
from ecgjax.io.labels._cpsc import CPSC_CLASSES

Scores = dict[str, Any]

_CPSC_GROUPS = {"af": [1], "block": [2, 3, 4], "pc": [5, 6], "st": [7, 8]}


def score(
    truth: Sequence[Classes], predicted: np.ndarray, probabilities: np.ndarray, names: Sequence[str]
) -> Scores:
    """A figure that the records leave undefined is None."""
    actual = credited(truth, predicted)
    confusion = np.zeros((len(names), len(names)), int)
    np.add.at(confusion, (actual, predicted), 1)
    has = membership(truth, len(names))

    hits, true, called = confusion.diagonal(), confusion.sum(axis=1), confusion.sum(axis=0)
    per_class = {
        name: class_scores(hits[i], true[i], called[i], has[:, i], probabilities[:, i])
        for i, name in enumerate(names)
    }
    scores = {
        "n": len(truth),
        "accuracy": ratio(confusion.trace(), len(truth)),
        **macro_scores(per_class),
        "per_class": per_class,
        "confusion": confusion.tolist(),
    }
    if tuple(names) == CPSC_CLASSES:
        scores["cpsc"] = _cpsc(confusion)
    return scores


def class_scores(
    hits: int, true: int, called: int, positive: np.ndarray, probabilities: np.ndarray
) -> Scores:
    others, ranked = len(positive) - true, 0 < positive.sum() < len(positive)
    return {
        "n": int(true),
        "precision": ratio(hits, called),
        "sensitivity": ratio(hits, true),
        "specificity": ratio(others - (called - hits), others),
        "f1": ratio(2 * hits, true + called),
        "auc": metrics.roc_auc_score(positive, probabilities) if ranked else None,
        "auprc": metrics.average_precision_score(positive, probabilities) if ranked else None,
    }


def macro_scores(per_class: dict[str, Scores]) -> Scores:
    """Precision and recall cover the same classes as F1: one never answered has precision 0."""
    rows = list(per_class.values())
    occurring = [row for row in rows if row["f1"] is not None]
    return {
        "macro_f1": _mean([row["f1"] for row in rows]),
        "macro_precision": _mean([row["precision"] or 0 for row in occurring]),
        "macro_recall": _mean([row["sensitivity"] or 0 for row in occurring]),
        "macro_auc": _mean([row["auc"] for row in rows]),
        "macro_auprc": _mean([row["auprc"] for row in rows]),
    }


def _cpsc(confusion: np.ndarray) -> Scores:
    """The mean is always of nine: a class that never occurs counts as 0."""
    hits, sizes = 2 * confusion.diagonal(), confusion.sum(axis=0) + confusion.sum(axis=1)
    groups = {name: ratio(hits[of].sum(), sizes[of].sum()) for name, of in _CPSC_GROUPS.items()}
    return {"f1": float(np.mean(hits / np.maximum(sizes, 1))), **groups}


def ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None


def _mean(values: Sequence[Any]) -> float | None:
    defined = [value for value in values if value is not None]
    return ratio(sum(defined), len(defined))
