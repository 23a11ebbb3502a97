"""Scores of classification, with one answer or several. See docs/evaluation.md."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ecgjax.config._card import Card
from ecgjax.data._classes import Classes, credited, membership
from ecgjax.io.labels._cpsc import CPSC_CLASSES
from ecgjax.metrics._ranking import ENOUGH_CASES, areas

Scores = dict[str, Any]

_CPSC_GROUPS = {"af": [1], "block": [2, 3, 4], "pc": [5, 6], "st": [7, 8]}


def score_answers(
    card: Card, truth: Sequence[Classes], chosen: np.ndarray, probabilities: np.ndarray
) -> Scores:
    """`chosen` and `probabilities` are (record, class), for the card's classes."""
    names = list(card.classes)
    if not card.multilabel:
        return score(truth, chosen.argmax(axis=1), probabilities, names)
    has, own = membership(truth, len(names)), card.own_classes
    scores = score_multilabel(
        has[:, own], chosen[:, own], probabilities[:, own], [names[i] for i in own]
    )
    if card.superclasses:
        part = superclass_part(card, has)
        wide = score_multilabel(
            has[part], chosen[part], probabilities[part], list(card.superclasses)
        )
        rows = wide["per_class"] | scores["per_class"]
        scores |= {"per_class": {name: rows[name] for name in names}, "superclasses": wide}
    return scores


def superclass_part(card: Card, has: np.ndarray) -> tuple[np.ndarray, ...]:
    """An index of the superclasses' columns, in the records that have one."""
    columns = [list(card.classes).index(name) for name in card.superclasses]
    return np.ix_(np.flatnonzero(has[:, columns].any(axis=1)), np.array(columns))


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


def score_multilabel(
    has: np.ndarray, chosen: np.ndarray, probabilities: np.ndarray, names: Sequence[str]
) -> Scores:
    """All three arrays are (record, class). A figure that the records leave undefined is None."""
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


def steady_mean(rows: Sequence[Scores], key: str) -> float | None:
    """A macro average for choosing by. A class with n < 10 cases counts n tenths."""
    weights = [(min(row["n"], ENOUGH_CASES), row[key]) for row in rows if row[key] is not None]
    return ratio(sum(n * value for n, value in weights), sum(n for n, _ in weights))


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
