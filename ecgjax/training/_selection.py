"""Validation, the choice of the best step, and early stopping."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from pydantic import AliasChoices, BaseModel, Field
from sklearn.metrics import f1_score

from ecgjax.config._schema import Config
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


def badness(scores: dict[str, float], monitor: str) -> tuple[float, float]:
    """Lower is better. The loss breaks ties."""
    by_f1 = monitor == "macro_f1"
    return -scores["validation_macro_f1"] if by_f1 else 0, scores["validation_loss"]


class Selection(BaseModel):
    """What the loop must remember besides the arrays. Every latest checkpoint holds it."""

    # The step of the last validation. In format 1 that is always the checkpoint's own.
    validated: int = Field(default=0, validation_alias=AliasChoices("validated", "step"))
    best_step: int = 0
    best: dict[str, float] = {}
    stale: int = 0  # validations since the best one
    plateaus: int = 0  # how often optimizer.decay_patience of them have passed
    finished: bool = False

    def after(self, step: int, scores: dict[str, float], config: Config, last_step: int) -> Self:
        monitor = config.train.monitor
        improved = (
            monitor == "last"
            or not self.best
            or badness(scores, monitor) < badness(self.best, monitor)
        )
        stale = 0 if improved else self.stale + 1
        return type(self)(
            validated=step,
            best_step=step if improved else self.best_step,
            best=scores if improved else self.best,
            stale=stale,
            plateaus=self.plateaus + (stale > 0 and stale % config.optimizer.decay_patience == 0),
            finished=step == last_step or 0 < config.train.patience <= stale,
        )
