"""Selecting the best checkpoint, and early stopping."""

import math
from collections.abc import Sequence
from typing import Self

from pydantic import AliasChoices, BaseModel, Field

from ecgjax.config._schema import Config
from ecgjax.config._validation import optional
from ecgjax.metrics._calibration import Calibration
from ecgjax.metrics._operating_point import ValidationRisks

_ERRORS = ("_loss", "_mae", "_rmse", "_bias")  # the scores that are best near 0


def selection_key(scores: dict[str, float], monitor: str) -> tuple[float, float]:
    """A sort key, lowest best. The loss breaks ties, and decides if the metric is undefined.

    If a class is rare, a macro average is replaced by its `steady` form, which down-weights it.
    """
    loss, name = scores.get("validation_loss", 0), f"validation_{monitor}"
    if monitor != "loss" and name.endswith(_ERRORS):
        return abs(scores.get(name, math.inf)), loss
    plain = 0 if monitor == "loss" else scores.get(name, 0)
    return -scores.get(f"validation_steady_{monitor}", plain), loss


class Selection(BaseModel):
    """The training loop's state other than arrays, stored in every `latest` checkpoint."""

    # The step of the last validation. In format 1 that is always the checkpoint's step.
    validated: int = Field(default=0, validation_alias=AliasChoices("validated", "step"))
    best_step: int = 0
    best: dict[str, float] = {}
    thresholds: list[float] = []  # of the best step, in a multi-label task
    calibration: Calibration | None = None  # of the best step, in a record classifier
    risks: dict[str, ValidationRisks] = optional({})  # of the best step, for each binary target
    stale: int = 0  # validations since the best one
    plateaus: int = 0  # how often optimizer.decay_patience of them have passed
    finished: bool = False

    def after(
        self,
        step: int,
        scores: dict[str, float],
        config: Config,
        last_step: int,
        thresholds: Sequence[float] = (),
        calibration: Calibration | None = None,
        risks: dict[str, ValidationRisks] | None = None,
    ) -> Self:
        monitor = config.train.monitor
        # A run begun by an earlier release has no steady metrics to compare with.
        comparable = {k: v for k, v in scores.items() if k in self.best or "steady" not in k}
        improved = (
            monitor == "last"
            or not self.best
            or selection_key(comparable, monitor) < selection_key(self.best, monitor)
        )
        stale = 0 if improved else self.stale + 1
        return type(self)(
            validated=step,
            best_step=step if improved else self.best_step,
            best=scores if improved else self.best,
            thresholds=list(thresholds) if improved else self.thresholds,
            calibration=calibration if improved else self.calibration,
            risks=risks or {} if improved else self.risks,
            stale=stale,
            plateaus=self.plateaus + (stale > 0 and stale % config.optimizer.decay_patience == 0),
            finished=step == last_step or 0 < config.train.patience <= stale,
        )
