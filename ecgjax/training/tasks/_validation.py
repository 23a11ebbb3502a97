"""Scores of the validation records, with the calibration and thresholds that they give."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ecgjax.config._card import Card
from ecgjax.data._classes import Classes, membership
from ecgjax.metrics._calibration import Calibration, fit_platt, fit_temperature
from ecgjax.metrics._classification import score_answers, steady_mean
from ecgjax.metrics._ranking import ENOUGH_CASES
from ecgjax.metrics._regression import point_scores
from ecgjax.metrics._thresholds import tune_thresholds


class Validation(NamedTuple):
    scores: dict[str, float]
    thresholds: Sequence[float] = ()
    calibration: Calibration | None = None


def validate_classifier(
    probabilities: np.ndarray, truth: Sequence[Classes], card: Card
) -> Validation:
    """Scored as in the final evaluation. Multi-label answers are at the tuned thresholds."""
    has = membership(truth, probabilities.shape[1])
    fit = fit_platt if card.multilabel else fit_temperature
    calibration = None if card.annotations else fit(probabilities, has)
    if calibration and card.multilabel:
        thresholds = tune_thresholds(has, probabilities, calibration)
        chosen = probabilities >= thresholds
        likelihood = np.where(has, probabilities, 1 - probabilities).clip(1e-7)
    else:  # any of a record's classes counts as right
        thresholds, chosen = [], np.eye(has.shape[1], dtype=bool)[probabilities.argmax(axis=1)]
        likelihood = (probabilities * has).sum(axis=1).clip(1e-30)

    found = score_answers(card, truth, chosen, probabilities)
    scores = {
        "loss": -np.log(likelihood).mean(),
        "accuracy": found["accuracy"],
        "macro_f1": found["macro_f1"] or 0,
        "micro_f1": found.get("micro_f1", found["accuracy"]) or 0,
        "macro_auc": found["macro_auc"],
    }
    every = list(found["per_class"].values())
    rows = [every[index] for index in card.own_classes]
    if any(0 < row["n"] < ENOUGH_CASES for row in rows):
        scores |= {f"steady_macro_{key}": steady_mean(rows, key) for key in ("f1", "auc")}
    named = {f"validation_{k}": float(value) for k, value in scores.items() if value is not None}
    return Validation(named, thresholds, calibration)


def validate_regression(
    found: np.ndarray, truth: np.ndarray, scales: Sequence[tuple[float, float]], loss: str | None
) -> Validation:
    """The loss is over all targets, in standard deviations. The other scores are the first's."""
    errors = (found - truth) / np.array(scales)[:, 1]
    scores: dict[str, float | None] = {
        "loss": float(np.nanmean(abs(errors) if loss == "absolute" else errors**2))
    }
    if (known := ~np.isnan(truth[:, 0])).any():
        scores |= point_scores(truth[known, 0], found[known, 0])
    return Validation(
        {f"validation_{k}": value for k, value in scores.items() if value is not None}
    )
