"""An outcome study's report, as one HTML page and as a CSV file for each table and curve."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ecgjax.evaluation._regression import agreement_plots
from ecgjax.evaluation._result import Sheet
from ecgjax.evaluation.cohort import _tables
from ecgjax.evaluation.cohort._targets import (
    BASELINE,
    Columns,
    EventTarget,
    NumberTarget,
    Risk,
    Target,
    select,
)
from ecgjax.evaluation.scoring._tables import Table
from ecgjax.metrics._bootstrap import DRAWS
from ecgjax.metrics._classification import Scores
from ecgjax.metrics._risk import calibration_curve, net_benefit
from ecgjax.metrics._survival import kaplan_meier
from ecgjax.plot import _outcomes
from ecgjax.plot._curves import roc_figure
from ecgjax.plot._page import Plot, render_page

_THIRDS = ("low", "middle", "high")
_MODELS = {"": "model", BASELINE: "baseline"}


class _Curves(NamedTuple):
    """Those of one risk. Each dict has the model's, and perhaps the baseline's."""

    outcome: Risk
    risks: dict[str, np.ndarray]
    calibration: dict[str, np.ndarray]
    thresholds: np.ndarray
    benefit: dict[str, np.ndarray]  # also of treating all


@dataclass(frozen=True)
class Report:
    targets: Sequence[Target]
    columns: Columns
    scores: Scores  # by target; empty without labels
    cohort: Table
    left_out: Table
    covariates: Sequence[str]

    def main_tables(self) -> list[Table]:
        """What the command prints."""
        return [
            *_tables.discrimination_tables(self.scores),
            *_tables.operating_tables(self.scores),
            *_tables.calibration_tables(self.scores),
            *_tables.gain_tables(self.targets, self.scores),
            *_tables.subgroup_tables(self.targets, self.scores),
        ]

    def html(self, summary: str, facts: Scores) -> str:
        scores, goals = self.scores, (t.facts.get("threshold_for") for t in self.targets)
        return render_page(
            "ecgjax.evaluation",
            "cohort.html",
            self._plots(),
            summary=summary,
            facts=facts,
            report=self,
            discrimination=_tables.discrimination_tables(scores) + _tables.per_class_tables(scores),
            operating=_tables.operating_tables(scores),
            goal=next(filter(None, goals), ""),
            calibration=_tables.calibration_tables(scores),
            gain=_tables.gain_tables(self.targets, scores),
            subgroups=_tables.subgroup_tables(self.targets, scores),
            draws=DRAWS,
        )

    def sheets(self) -> dict[str, Sheet]:
        """By the name of its file. A table without rows has none."""
        scores = ([name, *row] for name, x in self.scores.items() for row in _tables.score_rows(x))
        subgroups = (
            [name, title, label, *row]
            for name, x in self.scores.items()
            for title, groups in x.get("subgroups", {}).items()
            for label, group in groups.items()
            for row in _tables.score_rows(group)
        )
        calibration = (
            [x.outcome.title, model, int(count), predicted, observed]
            for x in self._curves
            for model, points in x.calibration.items()
            for count, predicted, observed in points.tolist()
        )
        decision = (
            [x.outcome.title, model, *point]
            for x in self._curves
            for model, benefit in x.benefit.items()
            for point in np.column_stack([x.thresholds, benefit]).tolist()
        )
        survival = (
            [name, third, time, int(at_risk), share]
            for name, curves in self._survival.items()
            for third, curve in curves.items()
            for time, at_risk, share in np.column_stack(curve).tolist()
        )
        tables: dict[str, Sheet] = {
            "cohort": Sheet(self.cohort[0], self.cohort[1:]),
            "left_out": Sheet(self.left_out[0], self.left_out[1:]),
            "scores": Sheet(["target", *_tables.SCORE_COLUMNS], scores),
            "subgroups": Sheet(["target", "by", "group", *_tables.SCORE_COLUMNS], subgroups),
            "calibration": Sheet(["outcome", "model", "n", "predicted", "observed"], calibration),
            "decision_curve": Sheet(["outcome", "model", "threshold", "net_benefit"], decision),
            "kaplan_meier": Sheet(["target", "risk", "time", "at_risk", "survival"], survival),
        }
        return {name: Sheet(head, rows) for name, (head, x) in tables.items() if (rows := list(x))}

    def _known(self) -> Iterator[tuple[Target, Columns]]:
        for target in self.targets:
            if (known := target.is_known(self.columns)).any():
                yield target, select(self.columns, known)

    @cached_property
    def _curves(self) -> list[_Curves]:
        return [
            _curves_of(risk, known)
            for target, known in self._known()
            for risk in target.risks(known)
        ]

    @cached_property
    def _survival(self) -> dict[str, dict[str, tuple[np.ndarray, ...]]]:
        """For each event, the Kaplan-Meier curve of each third of the predicted risks."""
        curves: dict[str, dict[str, tuple[np.ndarray, ...]]] = {}
        for target, known in self._known():
            if isinstance(target, EventTarget):
                (event, time), risk = target.follow_up(known), known[target.name]
                thirds = np.quantile(risk, (1 / 3, 2 / 3)).searchsorted(risk)
                curves[target.name] = {
                    _THIRDS[third]: kaplan_meier(event[thirds == third], time[thirds == third])
                    for third in np.unique(thirds)
                }
        return curves

    def _plots(self) -> Iterator[Plot]:
        for outcome, risks, calibration, thresholds, benefit in self._curves:
            title, positive = outcome.title, outcome.positive == 1
            if not 0 < positive.sum() < len(positive):
                continue
            if (outcome.weights == 1).all():
                has, names = (
                    np.tile(positive[:, None], len(risks)),
                    [_outcomes.NAMES[x] for x in risks],
                )
                curves = roc_figure(has, np.column_stack([*risks.values()]), names)
                yield f"ROC curve of {title}", "The outcome is the positive class.", curves
            caption = "Each point is a group of records with similar risks."
            yield f"Calibration of {title}", caption, _outcomes.calibration_figure(calibration)
            caption = "The highest line is the best policy at that threshold."
            yield (
                f"Decision curve of {title}",
                caption,
                _outcomes.decision_figure(thresholds, benefit),
            )
        for name, thirds in self._survival.items():
            caption = "By thirds of the predicted risk. Below the axis are the records at risk."
            yield f"Kaplan-Meier curves of {name}", caption, _outcomes.survival_figure(thirds, name)
        for target, known in self._known():
            if isinstance(target, NumberTarget):
                yield from agreement_plots(
                    known[target.truth_title], known[target.name], target.name
                )


def _curves_of(outcome: Risk, columns: Columns) -> _Curves:
    _, positive, weights, column = outcome
    risks = {name: columns[p + column] for p, name in _MODELS.items() if p + column in columns}
    highest = min(
        max(np.quantile(risks["model"], 0.99), 3 * np.average(positive, None, weights), 0.02), 0.99
    )
    step = 0.01 if highest > 0.2 else 0.001
    thresholds = np.arange(step, highest, step).round(3)
    policies = risks | {"treat_all": np.ones(len(positive))}
    return _Curves(
        outcome,
        risks,
        {name: calibration_curve(positive, risk, weights) for name, risk in risks.items()},
        thresholds,
        {name: net_benefit(positive, risk, weights, thresholds) for name, risk in policies.items()},
    )
