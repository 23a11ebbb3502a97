"""`Evaluation`: a classifier's predictions, with their metrics, provenance and warnings."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from ecgjax._errors import EcgjaxError, some
from ecgjax.config._card import Card
from ecgjax.config._validation import Section, optional
from ecgjax.data._classes import Classes
from ecgjax.evaluation.scoring._predictions import Predictions
from ecgjax.evaluation.scoring._scores import (
    headline,
    score_all,
    score_challenge,
    score_with_intervals,
)
from ecgjax.evaluation.scoring._subgroups import Groups
from ecgjax.io._mirror import mirrored_file
from ecgjax.io._skipped import Skipped
from ecgjax.metrics._bootstrap import Draws
from ecgjax.metrics._challenge import Weights, read_weights
from ecgjax.metrics._classification import Scores

FORMAT_VERSION = 1  # of metrics.json


class Origin(Section):
    """The provenance of predictions, which needs no labels."""

    records: str  # a description of them
    combine: str = "mean"
    simulated: bool = False
    trained_on: tuple[str, ...] = ()
    skipped: tuple[Skipped, ...] = ()  # neither predicted nor scored
    warnings: tuple[str, ...] = ()
    matching: dict[str, Any] | None = None  # if the classes are another card's
    thresholds_for: str | None = optional(None)  # with --sensitivity or --specificity


@dataclass(frozen=True)
class Labels:
    given: Mapping[str, Sequence[str]]  # each record's labels, whether or not they are classes
    unscored: Sequence[Skipped] = ()  # predicted, but without a class, where other records have one
    groups: Mapping[str, Groups] = field(default_factory=dict)
    weights: Weights | None = None


@dataclass(frozen=True)
class Evaluation:
    predictions: Predictions
    origin: Origin
    metrics: Scores | None  # None without labels
    draws: Draws
    unscored: Sequence[Skipped]
    warnings: list[str]
    runs: Sequence[Any] = ()  # empty when stored predictions are scored

    @classmethod
    def of(cls, predictions: Predictions, origin: Origin, labels: Labels) -> Self:
        warnings = [*origin.warnings, *_coverage(predictions, origin, labels.unscored)]
        if not predictions.truth:
            if any(labels.given[name] for name in predictions.names):
                warnings.append(
                    "nothing is scored, as no record's label is one of the classes; if this is "
                    "another database, name its --card"
                )
            return cls(predictions, origin, None, {}, (), warnings)
        if origin.matching:
            predictions = replace(predictions, unlabelled=_never_labelled(predictions))
        metrics, draws = score_all(predictions)
        if labels.weights:
            metrics["cinc2021"] = score_challenge(labels.weights, predictions, labels.given)
        if labels.groups:
            by = labels.groups.items()
            metrics["subgroups"] = {title: _subgroups(predictions, groups) for title, groups in by}
        if origin.matching:
            metrics["matching"] = origin.matching | {"never_labelled": predictions.unlabelled}
        if origin.thresholds_for:
            metrics["thresholds_for"] = origin.thresholds_for
        elif _misses_most(screening := metrics.get("screening", {})):
            warnings.append(
                f"the likeliest class finds only {screening['sensitivity']:.0%} of "
                f"{screening['positive']}, which is rare; give --sensitivity, or train it as a "
                "binary target in [targets]"
            )
        warnings += _class_warnings(metrics)
        metrics |= {
            "format_version": FORMAT_VERSION,
            "records": origin.records,
            "combine": origin.combine,
            "matmul_precision": "highest",
            "simulated": origin.simulated,
            "skipped": [asdict(item) for item in origin.skipped],
            "unscored": [asdict(item) for item in labels.unscored],
            "trained_on": list(origin.trained_on),
            "warnings": warnings,
        }
        return cls(predictions, origin, metrics, draws, labels.unscored, warnings)

    @property
    def description(self) -> str:
        return self.origin.records

    @property
    def simulated(self) -> bool:
        return self.origin.simulated

    @property
    def classes(self) -> tuple[str, ...]:
        return tuple(self.predictions.card.classes)

    @property
    def unit(self) -> str:
        return "beats" if self.predictions.samples else "records"

    @property
    def multilabel(self) -> bool:
        return self.predictions.card.multilabel

    @property
    def summary(self) -> str:
        """One line, which accounts for every record that is not in the score."""
        cases, scored = len(self.predictions.names), len(self.predictions.truth)
        line = (
            f"{cases} {'simulated ' * self.simulated}{self.unit} predicted, {scored} scored, "
            f"{len(self.origin.skipped)} {'records ' * (self.unit == 'beats')}skipped: "
            f"{self.description}"
        )
        bare = sum(item.reason == "no label" for item in self.unscored)
        classes = "the card's classes" if self.origin.matching else "the run's classes"
        causes = {
            "without a label": bare,
            f"with none of {classes}": cases - scored - bare if scored else 0,
            "missing or unreadable": len(self.origin.skipped),
        }
        if not scored:
            return f"{line}. None is scored, as none has a label among {classes}"
        counts = ", ".join(f"{count} {cause}" for cause, count in causes.items() if count)
        return f"{line}. Left out of the scores: {counts}" if counts else line


def truth_of(names: Sequence[str], classes: Mapping[str, Classes]) -> dict[int, Classes]:
    """The true classes by row, for the records in `classes`. Empty if no record has any class: the
    labels are then another database's, not all negatives."""
    truth = {row: classes[name] for row, name in enumerate(names) if name in classes}
    return truth if any(truth.values()) else {}


def unknown_of(names: Sequence[str], unknown: Mapping[str, Classes]) -> dict[int, Classes]:
    return {row: unknown[name] for row, name in enumerate(names) if unknown[name]}


def weights_for(card: Card, path: Path) -> Weights:
    weights = read_weights(mirrored_file(path))
    if not weights.class_columns(card):
        raise EcgjaxError(
            f"{path}: scores none of the run's classes, as its card has none of these SNOMED "
            "codes; drop --weights"
        )
    return weights


def _coverage(predictions: Predictions, origin: Origin, unscored: Sequence[Skipped]) -> list[str]:
    total = len(set(predictions.names)) + len(origin.skipped)
    remedy = "; for another database, name its --card" * (len(unscored) > total / 2)
    return [
        f"{len(items)} of {total} records {fate}: {some([item.record for item in items])} "
        f"(evaluate's skipped.csv gives the reasons){more}"
        for items, fate, more in (
            (origin.skipped, "are missing or unusable, and were skipped", ""),
            (unscored, "have none of the classes, and are predicted but not scored", remedy),
        )
        if items
    ]


def _misses_most(screening: Scores) -> bool:
    sensitivity, specificity = screening.get("sensitivity"), screening.get("specificity") or 0
    return sensitivity is not None and sensitivity < 0.5 < 0.95 < specificity


def _never_labelled(predictions: Predictions) -> list[str]:
    present = {index for classes in predictions.truth.values() for index in classes}
    return [name for index, name in enumerate(predictions.card.classes) if index not in present]


def _subgroups(predictions: Predictions, groups: Groups) -> Scores:
    by_group, keys = {}, headline(predictions.card.multilabel)
    for label, names in groups.items():
        group = predictions.scored([i for i, n in enumerate(predictions.names) if n in names])
        if group.names:
            scores = score_with_intervals(group)[0]
            counts = {"n": scores["n"], "patients": int(group.patients.max()) + 1}
            by_group[label] = counts | {k: scores[k] for k in (*keys, "intervals", "per_class")}
    return by_group


def _class_warnings(metrics: Scores) -> list[str]:
    matching, warnings = metrics.get("matching", {}), []
    if missed := [n for n in matching.get("cannot_answer", ()) if metrics["per_class"][n]["n"]]:
        warnings.append(f"the run cannot predict {some(missed, 9)}; each counts as always missed")
    if absent := [name for name, row in metrics["per_class"].items() if row["f1"] is None]:
        cpsc = ", and the CPSC2018 score counts each as 0" if "cpsc" in metrics else ""
        warnings.append(
            f"{some(absent, 9)} never occur(s): macro F1 covers the other classes{cpsc}"
        )
    return warnings
