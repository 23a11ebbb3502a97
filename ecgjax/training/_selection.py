"""Validation, the choice of the best step, and early stopping."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from pydantic import BaseModel
from sklearn.metrics import f1_score

from ecgjax.config._schema import Train
from ecgjax.data._labels import Classes, credited


def validation_scores(probabilities: np.ndarray, truth: Sequence[Classes]) -> dict[str, float]:
    """Per record, as in the final evaluation. Any of a record's classes counts as right."""
    predicted = probabilities.argmax(axis=1)
    actual = credited(truth, predicted)
    likelihood = [
        row[list(classes)].sum() for row, classes in zip(probabilities, truth, strict=True)
    ]
    return {
        "validation_loss": float(-np.log(np.maximum(likelihood, 1e-30)).mean()),
        "validation_accuracy": float(np.mean(actual == predicted)),
        "validation_macro_f1": float(f1_score(actual, predicted, average="macro", zero_division=0)),
    }


class Selection(BaseModel):
    """What the loop must remember besides the arrays. Every latest checkpoint holds it."""

    step: int = 0
    best_step: int = 0
    best: dict[str, float] = {}
    stale: int = 0  # validations since the best one
    finished: bool = False

    def after(self, step: int, scores: dict[str, float], settings: Train, last_step: int) -> Self:
        def badness(scores: dict[str, float]) -> tuple[float, float]:
            by_f1 = settings.monitor == "macro_f1"
            return -scores["validation_macro_f1"] if by_f1 else 0, scores["validation_loss"]

        improved = (
            settings.monitor == "last" or not self.best or badness(scores) < badness(self.best)
        )
        stale = 0 if improved else self.stale + 1
        return type(self)(
            step=step,
            best_step=step if improved else self.best_step,
            best=scores if improved else self.best,
            stale=stale,
            finished=step == last_step or 0 < settings.patience <= stale,
        )
