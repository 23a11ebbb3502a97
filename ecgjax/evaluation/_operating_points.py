"""Thresholds that are fixed on each run's validation records, for a sensitivity or specificity."""

from collections.abc import Sequence

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax.data._classes import membership
from ecgjax.evaluation.scoring._predictions import Predictions
from ecgjax.metrics._operating_point import YOUDEN, Goal, ValidationRisks
from ecgjax.metrics._screening import normal_class
from ecgjax.runs._run import Run

Risks = dict[str, ValidationRisks]  # by the name of an outcome or class


def fix_thresholds(members: Sequence[Risks], goal: Goal) -> tuple[dict[str, np.ndarray], list[str]]:
    """Each outcome's threshold for each member, and warnings where few cases fix one."""
    thresholds, warnings = {}, []
    for name in members[0]:
        thresholds[name] = np.array([risks[name].threshold(goal) for risks in members])
        doubts = filter(None, (risks[name].doubt(goal) for risks in members))
        warnings += [f"{name}: {doubt}" for doubt in doubts][:1]
    return thresholds, warnings


def operating_points(
    runs: Sequence[Run], goal: Goal = YOUDEN
) -> tuple[dict[str, np.ndarray], list[str]]:
    """`fix_thresholds` for the binary targets, whose validation risks the runs store."""
    if goal.is_set and not runs[0].validation_risks:
        raise EcgjaxError(
            f"{runs[0].name}: has no binary target; drop --sensitivity and --specificity"
        )
    return fix_thresholds([run.validation_risks for run in runs], goal)


def output_thresholds(runs: Sequence[Run]) -> list[float | None]:
    """The default threshold of each output of an outcome model, or None where it has none."""
    thresholds = operating_points(runs)[0]
    return [float(thresholds[x].mean()) if x in thresholds else None for x in runs[0].task.outputs]


def classifier_risks(validation: Predictions) -> Risks:
    """Those of each class of a multi-label run, or of the abnormal one of two classes."""
    scored, names = validation.scored(), list(validation.card.classes)
    has = membership(list(scored.truth.values()), len(names))
    risks = {}
    for place in range(len(names)) if validation.card.multilabel else [1 - normal_class(names)]:
        known = ~np.isnan(risk := scored.answers.probabilities[:, place].astype(float))
        risks[names[place]] = ValidationRisks.of(has[known, place], risk[known])
    return risks
