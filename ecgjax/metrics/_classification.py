"""Single-label and multi-label classification metrics. See docs/evaluation.md."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ecgjax.config._card import Card
from ecgjax.data._classes import Classes, credited, membership
from ecgjax.io.labels._cpsc import CPSC_CLASSES
from ecgjax.metrics._ranking import MIN_CASES, areas

Scores = dict[str, Any]

_CPSC_GROUPS = {"af": [1], "block": [2, 3, 4], "pc": [5, 6], "st": [7, 8]}


def score_predictions(
    card: Card, truth: Sequence[Classes], chosen: np.ndarray, probabilities: np.ndarray
) -> Scores:
    """Score predictions for a card's classes. `chosen` and `probabilities` are (record, class)."""
    names = list(card.classes)
    if not card.multilabel:
        return score(truth, chosen.argmax(axis=1), probabilities, names)
    has, base = membership(truth, len(names)), card.scored_classes
    scores = score_multilabel(
        has[:, base], chosen[:, base], probabilities[:, base], [names[i] for i in base]
    )
    if card.superclasses:
        index = superclass_index(card, has)
        coarse = score_multilabel(
            has[index], chosen[index], probabilities[index], list(card.superclasses)
        )
        rows = coarse["per_class"] | scores["per_class"]
        scores |= {"per_class": {name: rows[name] for name in names}, "superclasses": coarse}
    return scores


def superclass_index(card: Card, has: np.ndarray) -> tuple[np.ndarray, ...]:
    """An `np.ix_` index of the superclass columns, in the records that have a superclass."""
    columns = [list(card.classes).index(name) for name in card.superclasses]
    return np.ix_(np.flatnonzero(has[:, columns].any(axis=1)), np.array(columns))


def score(
    truth: Sequence[Classes], predicted: np.ndarray, probabilities: np.ndarray, names: Sequence[str]
) -> Scores:
    """Single-label metrics. A metric that is undefined on these records is None."""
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


def score_multilabel(
    has: np.ndarray, chosen: np.ndarray, probabilities: np.ndarray, names: Sequence[str]
) -> Scores:
    """Multi-label metrics from (record, class) arrays. An undefined metric is None."""
    hits, true, called = (has & chosen).sum(axis=0), has.sum(axis=0), chosen.sum(axis=0)
    per_class = {
        name: class_scores(hits[i], true[i], called[i], has[:, i], probabilities[:, i])
        for i, name in enumerate(names)
    }
    known = ~np.isnan(probabilities)
    labelled = known.any(axis=1)
    exact = ratio((has == chosen).all(axis=1)[labelled].sum(), labelled.sum())
    return {
        "n": int(labelled.sum()),
        "n_labels": int(known.sum()),
        "accuracy": exact,
        "exact_match": exact,
        "micro_f1": ratio(2 * hits.sum(), true.sum() + called.sum()),
        "micro_precision": ratio(hits.sum(), called.sum()),
        "micro_recall": ratio(hits.sum(), true.sum()),
        **macro_scores(per_class),
        "per_class": per_class,
    }


def class_scores(
    hits: int, true: int, called: int, positive: np.ndarray, probabilities: np.ndarray
) -> Scores:
    known = int((~np.isnan(probabilities)).sum())
    others, (auc, auprc) = known - true, areas(positive, probabilities)
    return {
        "n": int(true),
        "n_known": known,
        "precision": ratio(hits, called),
        "sensitivity": ratio(hits, true),
        "specificity": ratio(others - (called - hits), others),
        "f1": ratio(2 * hits, true + called),
        "auc": auc,
        "auprc": auprc,
    }


def macro_scores(per_class: dict[str, Scores]) -> Scores:
    """Macro averages. Precision and recall cover F1's classes, and count as 0 if undefined."""
    rows = list(per_class.values())
    occurring = [row for row in rows if row["f1"] is not None]
    return {
        "macro_f1": _mean([row["f1"] for row in rows]),
        "macro_precision": _mean([row["precision"] or 0 for row in occurring]),
        "macro_recall": _mean([row["sensitivity"] or 0 for row in occurring]),
        "macro_auc": _mean([row["auc"] for row in rows]),
        "macro_auprc": _mean([row["auprc"] for row in rows]),
    }


def support_weighted_mean(rows: Sequence[Scores], key: str) -> float | None:
    """A macro average for model selection, in which a class with n < 10 cases has weight n / 10."""
    weights = [(min(row["n"], MIN_CASES), row[key]) for row in rows if row[key] is not None]
    return ratio(sum(n * value for n, value in weights), sum(n for n, _ in weights))


def _cpsc(confusion: np.ndarray) -> Scores:
    """The CPSC2018 score: the mean F1 of all nine classes, where an absent class counts as 0."""
    hits, sizes = 2 * confusion.diagonal(), confusion.sum(axis=0) + confusion.sum(axis=1)
    groups = {name: ratio(hits[i].sum(), sizes[i].sum()) for name, i in _CPSC_GROUPS.items()}
    return {"f1": float(np.mean(hits / np.maximum(sizes, 1))), **groups}


def ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None


def _mean(values: Sequence[Any]) -> float | None:
    defined = [value for value in values if value is not None]
    return ratio(sum(defined), len(defined))
