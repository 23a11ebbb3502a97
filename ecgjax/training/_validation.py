"""Scores of the validation records, and the thresholds of a multi-label task."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from sklearn.metrics import f1_score, precision_recall_curve, roc_auc_score

from ecgjax.data._classes import Classes, credited, membership
from ecgjax.metrics._calibration import Calibration

_LEAST_POSITIVES = 3  # with fewer, a tuned threshold fits single records


class Validation(NamedTuple):
    scores: dict[str, float]
    thresholds: Sequence[float] = ()
    calibration: Calibration | None = None


def validation_scores(
    probabilities: np.ndarray, truth: Sequence[Classes], multilabel: bool
) -> tuple[dict[str, float], list[float]]:
    """Per record, as in the final evaluation. Multi-label answers are at the tuned thresholds."""
    has = membership(truth, probabilities.shape[1])
    if multilabel:
        thresholds = [tune_threshold(*pair) for pair in zip(has.T, probabilities.T, strict=True)]
        actual, predicted = has, probabilities >= thresholds
        likelihood = np.where(has, probabilities, 1 - probabilities).clip(1e-7)
        right = (actual == predicted).all(axis=1)
    else:  # any of a record's classes counts as right
        thresholds, predicted = [], probabilities.argmax(axis=1)
        actual = credited(truth, predicted)
        likelihood = (probabilities * has).sum(axis=1).clip(1e-30)
        right = actual == predicted

    occurring = np.flatnonzero((has | predicted).any(axis=0)) if multilabel else None
    scores = {"loss": -np.log(likelihood).mean(), "accuracy": right.mean()}
    for kind in ("macro", "micro"):
        scores[f"{kind}_f1"] = (
            f1_score(actual, predicted, labels=occurring, average=kind, zero_division=0)
            if occurring is None or occurring.size
            else 0
        )
    if ranked := [i for i, column in enumerate(has.T) if 0 < column.sum() < len(column)]:
        scores["macro_auc"] = np.mean(
            [roc_auc_score(has[:, i], probabilities[:, i]) for i in ranked]
        )
    return {f"validation_{name}": float(value) for name, value in scores.items()}, thresholds


def tune_threshold(positive: np.ndarray, probabilities: np.ndarray) -> float:
    """The one of the highest F1, halfway down to the next probability; 0.5 for a rare class.

    >>> tune_threshold(np.array([0, 1, 0, 1, 1]), np.array([0.125, 0.375, 0.25, 0.5, 0.75]))
    0.3125
    """
    if positive.sum() < _LEAST_POSITIVES or positive.all():
        return 0.5
    precision, recall, cuts = precision_recall_curve(positive, probabilities)
    f1 = (precision * recall / np.maximum(precision + recall, 1e-30))[:-1]
    best = cuts[len(f1) - 1 - f1[::-1].argmax()]  # the highest of equals
    return float((best + probabilities[probabilities < best].max(initial=0)) / 2)
