"""A stored evaluation of any task, as a function from bootstrap weights to metrics."""

import json
from collections.abc import Callable, Hashable, Mapping
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax.data._index import Entry
from ecgjax.evaluation.cohort._targets import BASELINE, select, target_of
from ecgjax.evaluation.scoring._predictions import Predictions, patient_numbers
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
from ecgjax.metrics._classification import Scores
from ecgjax.metrics._regression import weighted
from ecgjax.metrics._samples import sample_figures

Key = tuple[str, ...]  # a metric's path in a comparison, such as ("per_class", "AF", "auc")
Figures = dict[Key, np.ndarray]

_CLASS_METRICS = ("f1", "sensitivity", "precision", "auc", "auprc")


class Scored(NamedTuple):
    task: str  # a description, for messages
    outputs: list[str]  # the classes or targets
    cases: dict[str, Hashable]  # each case's true label
    patients: np.ndarray
    figures: Callable[[np.ndarray], Figures]  # metrics from (draw, case) weights
    counts: dict[Key, int]  # for a class or target, the cases whose label is known
    simulated: bool = False
    warnings: tuple[str, ...] = ()


def read_scored(folder: Path) -> Scored:
    try:
        facts = json.loads(path.read_bytes()) if (path := folder / "metrics.json").exists() else {}
        scored = _from_sums(facts) if "cases" in facts else None
    except (ValueError, LookupError, TypeError, RecursionError) as error:
        raise damaged(path, ValueError(error)) from None
    if "targets" in facts:
        scored = _of_targets(folder, facts["targets"])
    if not scored and "denoising" in facts:
        raise EcgjaxError(f"{folder}: cannot be compared; evaluate each denoiser again, by itself")
    if not scored and "prediction" in read_sheet(folder).head[:3]:
        predictions, origin = read_predictions(folder)
        if not predictions.truth:
            raise EcgjaxError(f"{folder}: has no labels; run `ecgjax score` on it first")
        scored, facts = of_predictions(predictions.scored()), origin.model_dump() | facts
    simulated, warnings = facts.get("simulated", False), tuple(facts.get("warnings", ()))
    return (scored or _from_regression(folder))._replace(simulated=simulated, warnings=warnings)


def of_predictions(scored: Predictions) -> Scored:
    """A classifier's `Scored`, from predictions whose cases all have labels."""
    card, classes, (fine, coarse) = scored.card, list(scored.card.classes), scorers(scored)
    keys = {key: key for key in headline(card.multilabel)}
    if tuple(classes) == CPSC_CLASSES and not card.multilabel:
        keys["cpsc_f1"] = "mean_of_all_f1"

    def figures(weights: np.ndarray) -> Figures:
        metrics: Figures = {}
        for title, scorer in (("scores", fine), ("superclasses", coarse)):
            if scorer:
                draws = scorer.of_weights(weights)
                metrics |= {(title, name): draws[key] for name, key in keys.items()}
                for (index, name), key in product(enumerate(scorer.classes), _CLASS_METRICS):
                    metrics.setdefault(("per_class", name, key), draws[key][:, index])
        return metrics

    def truth(row: int) -> Hashable:
        names = [classes[index] for index in scored.truth[row]]
        unknown = frozenset(classes[index] for index in scored.unknown.get(row, ()))
        return (frozenset(names), unknown) if card.multilabel else tuple(names)

    beats = [f" at {sample}" for sample in scored.samples or ()] or [""] * len(scored.names)
    cases = {name + beats[row]: truth(row) for row, name in enumerate(scored.names)}
    known = (~np.isnan(scored.answers.probabilities)).sum(axis=0).tolist()
    counts: dict[Key, int] = {("per_class", c): n for c, n in zip(classes, known, strict=True)}
    task = f"a {'multi-label ' * card.multilabel}classifier"
    return Scored(task, classes, cases, scored.patients, figures, counts)


def _from_regression(folder: Path) -> Scored:
    head, lines = read_sheet(folder)
    targets = list(head[1 : (len(head) - 2) // 2])
    if not (rows := [row for row in lines if any(row[1 + len(targets) : -3])]):
        raise EcgjaxError(f"{folder}: has no true values; evaluate it with --reference")
    try:
        pred, truth = np.split(np.array([list(map(number, row[1:-3])) for row in rows]).T, 2)
    except ValueError as error:
        raise damaged(folder / PREDICTIONS, error) from None
    known = {column: at for column, at in enumerate(np.isfinite(truth)) if at.any()}

    def figures(weights: np.ndarray) -> Figures:
        metrics: Figures = {}
        for column, at in known.items():
            for key, x in weighted(truth[column, at], pred[column, at], weights[:, at]).items():
                metrics["per_target", targets[column], key] = x
                metrics.setdefault(("scores", key), x)
        return metrics

    counts: dict[Key, int] = {("per_target", targets[i]): int(at.sum()) for i, at in known.items()}
    counts[("scores",)] = next(iter(counts.values()))
    cases: dict[str, Hashable] = {r[0]: x.tobytes() for r, x in zip(rows, truth.T, strict=True)}
    patients = patient_numbers(list(cases), {row[0]: entry_of(row) for row in rows})
    return Scored("a regression", targets, cases, patients, figures, counts)


def _of_targets(folder: Path, described: Scores) -> Scored:
    """An outcome study's. The headline figures are those of its first target."""
    head, lines = read_sheet(folder)
    targets, rows = [target_of(name, facts) for name, facts in described.items()], list(lines)
    classes = [x.name for x in targets if "classes" in x.facts]
    as_text = {prefix + name for name in classes for prefix in ("", "true_", BASELINE)}
    try:
        columns = {
            title: np.array([x or None for x in cells], object)
            if title in as_text
            else np.array(list(map(number, cells)))
            for title, *cells in list(zip(head, *rows, strict=True))[1:-3]
        }
        known = {target: at for target in targets if (at := target.is_known(columns)).any()}
        each = {target: target.scorer(select(columns, at)) for target, at in known.items()}
    except (ValueError, KeyError) as error:
        raise damaged(folder / PREDICTIONS, ValueError(error)) from None

    def figures(weights: np.ndarray) -> Figures:
        by_key: Figures = {}
        for place, (target, at) in enumerate(known.items()):
            for path, x in each[target](weights[:, at]).items():
                if path[0] != "per_class":
                    title = f"{target.name} by {path[1]}" if path[1:] else target.name
                    by_key["per_target", title, path[-1]] = x
                if not place and not path[1:]:
                    by_key["scores", path[0]] = x
        return by_key

    counts: dict[Key, int] = {("per_target", x.name): int(at.sum()) for x, at in known.items()}
    counts[("scores",)] = next(iter(counts.values()))
    truths = zip(
        *(x.astype(str) for title, x in columns.items() if title.startswith("true_")), strict=True
    )
    cases: dict[str, Hashable] = {row[0]: truth for row, truth in zip(rows, truths, strict=True)}
    patients = patient_numbers(list(cases), {row[0]: entry_of(row) for row in rows})
    return Scored("an outcome study", list(described), cases, patients, figures, counts)


def summed_cases(
    entries: Mapping[str, Entry], sums: Mapping[str, np.ndarray], truth: Callable[[str], str]
) -> Scores:
    """The key `cases` of metrics.json, for tasks whose scores come from sums over records."""
    each = zip(sums, patient_numbers(list(sums), entries).tolist(), strict=True)
    return {n: {"patient": p, "truth": truth(n), "sums": sums[n].tolist()} for n, p in each}


def _from_sums(metrics: Scores) -> Scored:
    cases, classes = metrics["cases"], list(metrics.get("per_class", ()))
    sums, patients = (np.array([x[key] for x in cases.values()]) for key in ("sums", "patient"))

    def figures(weights: np.ndarray) -> Figures:
        totals = np.tensordot(weights, sums, 1)
        if not classes:
            snr_db, rmse_mv = totals.T[1:] / totals.T[0]
            return {("scores", "snr_db"): snr_db, ("scores", "rmse_mv"): rmse_mv}
        draws, each = sample_figures(totals), product(enumerate(classes), _CLASS_METRICS[:3])
        means: Figures = {("scores", key): draws[key] for key in ("accuracy", "macro_f1")}
        return means | {("per_class", name, key): draws[key][:, i] for (i, name), key in each}

    truth = {name: case["truth"] for name, case in cases.items()}
    return Scored("a segmenter" if classes else "a denoiser", classes, truth, patients, figures, {})
