"""The paired difference between two results on the same records."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ecgjax._errors import EcgjaxError, some
from ecgjax.evaluation.scoring._predictions import Answers, Predictions, patient_numbers
from ecgjax.evaluation.scoring._scores import headline, scorers
from ecgjax.evaluation.scoring._stored import (
    PREDICTIONS,
    damaged,
    entry_of,
    number,
    read_predictions,
    read_sheet,
)
from ecgjax.io.labels._cpsc import CPSC_CLASSES
from ecgjax.metrics._bootstrap import Draws, interval, paired
from ecgjax.metrics._classification import Scores
from ecgjax.metrics._regression import weighted

_OF_CLASSES = ("f1", "auc", "auprc", "sensitivity", "precision")


def compare_folders(a: Path, b: Path) -> Scores:
    """Every difference is `b` less `a`."""
    heads = [read_sheet(folder).head for folder in (a, b)]
    is_regression = ["prediction" not in head[:3] for head in heads]
    if is_regression[0] != is_regression[1]:
        raise EcgjaxError(f"of {a} and {b}, only one is a regression; compare results of one task")
    found = _of_regressions(a, b) if is_regression[0] else _of_classifiers(a, b)
    return {"a": str(a), "b": str(b), **found}


def compare(first: Predictions, second: Predictions) -> Scores:
    """Of the same scored cases, in the same order."""
    card, found = first.card, {"n": len(first.names), "patients": int(first.patients.max()) + 1}
    keys = {key: key for key in headline(card.multilabel)}
    if tuple(card.classes) == CPSC_CLASSES and not card.multilabel:
        keys["cpsc_f1"] = "mean_of_all_f1"
    result: Scores = {**found, "per_class": {}}
    for title, a, b in zip(
        ("scores", "superclasses"), scorers(first), scorers(second), strict=True
    ):
        if a and b:
            figures = paired(a.of_weights, b.of_weights, first.patients)
            result[title] = {key: _change(figures, own) for key, own in keys.items()}
            for place, name in enumerate(a.classes):
                own = {key: _change(figures, key, place) for key in _OF_CLASSES}
                result["per_class"].setdefault(name, own)
    return result


def _of_classifiers(a: Path, b: Path) -> Scores:
    stored = [read_predictions(folder) for folder in (a, b)]
    for folder, (own, _) in zip((a, b), stored, strict=True):
        if not own.truth:
            raise EcgjaxError(f"{folder}: has no labels; run `ecgjax score` on it first")
    first, second = (own.scored() for own, _ in stored)
    ours, theirs = list(first.card.classes), list(second.card.classes)
    if set(ours) != set(theirs) or first.card.multilabel != second.card.multilabel:
        raise EcgjaxError(
            f"{a} and {b} have other classes ({some(ours)}; {some(theirs)}); evaluate both with "
            "the same --card"
        )

    def cases(own: Predictions, classes: Sequence[str]) -> dict[str, Hashable]:
        beats = (
            [f" at {sample}" for sample in own.samples] if own.samples else [""] * len(own.names)
        )
        kind = frozenset if own.card.multilabel else tuple
        each = zip(own.names, beats, own.truth.values(), strict=True)
        return {name + beat: kind(classes[i] for i in truth) for name, beat, truth in each}

    rows = _aligned(a, cases(first, ours), b, cases(second, theirs))
    place = np.ix_(rows, [theirs.index(name) for name in ours])
    second = replace(first, answers=Answers(*(own[place] for own in second.answers)))
    pairs = zip((a, b), stored, strict=True)
    warnings = [f"{folder}: {text}" for folder, (_, origin) in pairs for text in origin.warnings]
    return compare(first, second) | {"simulated": stored[0][1].simulated, "warnings": warnings}


def _of_regressions(a: Path, b: Path) -> Scores:
    sheets = [(list(head), list(rows)) for head, rows in map(read_sheet, (a, b))]
    if sheets[0][0] != sheets[1][0]:
        raise EcgjaxError(f"{a} and {b} have other targets; compare results of one task")
    count, values, cases = (len(sheets[0][0]) - 4) // 2, [], []
    for folder, (_, rows) in zip((a, b), sheets, strict=True):
        rows[:] = [row for row in rows if any(row[1 + count : -3])]
        if not rows:
            raise EcgjaxError(f"{folder}: has no true values; evaluate it with --reference")
        try:
            values.append(np.array([list(map(number, row[1:-3])) for row in rows]))
        except ValueError as error:
            raise damaged(folder / PREDICTIONS, error) from None
        cases.append({r[0]: own[count:].tobytes() for r, own in zip(rows, values[-1], strict=True)})
    first, second = values[0], values[1][_aligned(a, cases[0], b, cases[1])]
    entries, per_target = {row[0]: entry_of(row) for row in sheets[0][1]}, {}
    patients = patient_numbers(list(entries), entries)
    for place, name in enumerate(sheets[0][0][1 : 1 + count]):
        if (known := np.isfinite(truth := first[:, count + place])).any():
            x, y = (partial(weighted, truth[known], own[known, place]) for own in (first, second))
            figures = paired(x, y, np.unique(patients[known], return_inverse=True)[1])
            per_target[name] = {key: _change(figures, key) for key in figures[0]}
    counts = {"n": len(first), "patients": int(patients.max()) + 1, "warnings": []}
    return {**counts, "scores": next(iter(per_target.values())), "per_target": per_target}


def _aligned(
    a: Path, first: Mapping[str, Hashable], b: Path, second: Mapping[str, Hashable]
) -> list[int]:
    """The second's row for each of the first's cases. Both map a case to its truth."""
    extras = (
        (a, [n for n in first if n not in second]),
        (b, [n for n in second if n not in first]),
    )
    if lone := [f"{len(own)} only in {folder} ({some(own)})" for folder, own in extras if own]:
        raise EcgjaxError(
            f"other records were scored: {', and '.join(lone)}; evaluate both on one set"
        )
    if other := [name for name in first if first[name] != second[name]]:
        raise EcgjaxError(
            f"{a} and {b} give {some(other)} other labels; use one --reference for both"
        )
    rows = {name: row for row, name in enumerate(second)}
    return [rows[name] for name in first]


def _change(figures: tuple[Draws, Draws, Draws], key: str, *place: int) -> dict[str, Any]:
    a, b = (float(own[key][place]) for own in figures[:2])
    values = {"a": a, "b": b, "difference": b - a}
    defined = {name: value if np.isfinite(value) else None for name, value in values.items()}
    return defined | {"interval": interval(figures[2][key].T[place])}
