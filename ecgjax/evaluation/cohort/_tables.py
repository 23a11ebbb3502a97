"""An outcome study's scores as tables of text, and as rows of numbers for CSV files."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ecgjax.evaluation.cohort._targets import Target
from ecgjax.evaluation.scoring._tables import TITLES, Table, change, figure
from ecgjax.metrics._classification import Scores

_COUNTS = {"n": "Records", "patients": "Patients", "positives": "Positive", "events": "Events"}
_DECISION = ("sensitivity", "specificity", "ppv", "npv")
_CALIBRATION = ("brier", "calibration_slope", "observed_expected")
_OF_KIND = {
    "binary": ("Binary outcome", ("auc", "auprc")),
    "class": ("Class outcome", ("auc", "auprc", "accuracy", "macro_f1")),
    "number": ("Numeric outcome", ("mae", "rmse", "r", "bias")),
    "event": ("Event", ("c_index",)),
}


def _cell(scores: Scores, key: str) -> str:
    return figure(scores.get(key), scores.get("intervals", {}).get(key))


def _table(
    title: str, rows: Mapping[str, Scores], keys: Sequence[str], counted: bool = False
) -> Table:
    counts = [key for key in _COUNTS if counted and any(key in x for x in rows.values())]
    return [[title, *(_COUNTS[key] for key in counts), *(TITLES[key] for key in keys)]] + [
        [name, *(f"{x.get(key, 0):,}" for key in counts), *(_cell(x, key) for key in keys)]
        for name, x in rows.items()
    ]


def _of_kind(scores: Scores, kind: str) -> dict[str, Scores]:
    return {name: x for name, x in scores.items() if x["kind"] == kind}


def _by_horizon(scores: Scores) -> dict[str, Scores]:
    return {f"{name} by {h}": at for name, x in scores.items() for h, at in x.get("at", {}).items()}


def discrimination_tables(scores: Scores) -> list[Table]:
    tables = [
        _table(title, _of_kind(scores, kind), keys, counted=True)
        for kind, (title, keys) in _OF_KIND.items()
    ]
    tables.append(_table("Event by a horizon", _by_horizon(scores), ("auc", "auprc")))
    return [table for table in tables if table[1:]]


def per_class_tables(scores: Scores) -> list[Table]:
    keys = ("auc", "auprc", "sensitivity", "precision")
    return [
        _table(name, x["per_class"], keys, counted=True)
        for name, x in scores.items()
        if "per_class" in x
    ]


def operating_tables(scores: Scores) -> list[Table]:
    rows = _of_kind(scores, "binary")
    return [_table("Operating point", rows, ("threshold", *_DECISION))] if rows else []


def calibration_tables(scores: Scores) -> list[Table]:
    rows = _of_kind(scores, "binary") | _by_horizon(scores)
    return [_table("Calibration", rows, _CALIBRATION)] if rows else []


def gain_tables(targets: Sequence[Target], scores: Scores) -> list[Table]:
    def row(title: str, key: str, model: Scores, baseline: Scores, gain: Scores) -> list[str]:
        difference = change(gain[key], gain["intervals"][key])
        return [f"{title}, {TITLES[key]}", _cell(baseline, key), _cell(model, key), difference]

    rows = []
    for target in targets:
        if "gain" in (model := scores.get(target.name, {})):
            sides = model, model["baseline"], model["gain"]
            rows.append(row(target.name, target.HEADLINE[0], *sides))
            for horizon in model.get("at", ()):
                at = (side["at"][horizon] for side in sides)
                rows.append(row(f"{target.name} by {horizon}", "auc", *at))
    return (
        [[["Gain from the ECG", "Covariates alone", "With the ECG", "Difference"], *rows]]
        if rows
        else []
    )


def subgroup_tables(targets: Sequence[Target], scores: Scores) -> list[Table]:
    tables = []
    for target in targets:
        has_threshold = "threshold" in target.facts
        keys = ("auc", *_DECISION[:2]) if has_threshold else target.HEADLINE
        for title, groups in scores.get(target.name, {}).get("subgroups", {}).items():
            tables.append(_table(f"{target.name} by {title}", groups, keys, counted=True))
    return tables


SCORE_COLUMNS = ("model", "of", "score", "value", "low", "high", "n", "patients")


def score_rows(scores: Scores) -> Iterator[list[Any]]:
    """One target's scores under SCORE_COLUMNS. `of` is a horizon or a class, if there is one."""
    sides = {"model": scores} | {key: scores[key] for key in ("baseline", "gain") if key in scores}
    for model, side in sides.items():
        for of, part in [
            ("", side),
            *side.get("at", {}).items(),
            *side.get("per_class", {}).items(),
        ]:
            for key, bounds in part.get("intervals", {}).items():
                counts = scores["n"], scores["patients"]
                yield [model, of, key, part[key], *(bounds or (None, None)), *counts]
    if "threshold" in scores:
        yield ["model", "", "threshold", scores["threshold"], *[None] * 4]
