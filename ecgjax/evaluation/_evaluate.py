"""Evaluation of classifiers: predict on the records, then score the predictions."""

import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ecgjax._errors import EcgjaxError, about, some
from ecgjax._progress import progress
from ecgjax.config._data_keys import Preprocess
from ecgjax.data._dataset import Dataset
from ecgjax.data._index import Entry
from ecgjax.evaluation._cases import Cases, Reader, record_cases
from ecgjax.evaluation._ensemble import (
    Combine,
    Group,
    choose,
    group_members,
    predict_members,
    run_warnings,
    thresholds_of,
)
from ecgjax.evaluation._matching import card_of, match
from ecgjax.evaluation._operating_points import classifier_risks, fix_thresholds
from ecgjax.evaluation._records import Records, Request, find_overlap, gather
from ecgjax.evaluation.scoring._evaluation import Evaluation, Labels, Origin, weights_for
from ecgjax.evaluation.scoring._predictions import Answers, Predictions
from ecgjax.metrics._challenge import FILE_NAME, Weights, read_weights
from ecgjax.metrics._operating_point import Goal
from ecgjax.metrics._screening import normal_class
from ecgjax.runs._run import Run
from ecgjax.runtime._hosts import map_over_hosts, require_same, together
from ecgjax.signal._preprocess import live_leads
from ecgjax.tasks.units._unit import Case

LeadChange = Callable[[np.ndarray, Sequence[str]], np.ndarray]  # (signal, its leads) -> signal
CasesOf = Callable[[Sequence[Run], Records], Cases]

_MAX_DOUBTS = 3


class Evaluator:
    """Opens and checks classifiers and records once. Each call then evaluates them."""

    def __init__(
        self, runs: Sequence[Run], request: Request, cases_of: CasesOf = record_cases
    ) -> None:
        with together():
            self.runs, self._groups = runs, group_members(runs)
            self.records = records = gather(runs, request)
            self.card, self._matching = card_of(runs[0]), None
            if request.card:
                if request.card.annotations:
                    raise EcgjaxError(f"--card: {request.card.title} labels beats, not records")
                self._matching = match(self.card, records.dataset.card, request.label_map)
                self.card = records.dataset.card
            self._weights = self._find_weights(request.weights)
            self._cases = cases_of(runs, records)
            self._subgroups = records.subgroups(request.by)
        dataset, names = records.dataset, list(dict.fromkeys(self._cases.owners))
        entries = [dataset.entries[name] for name in names]
        require_same_work(runs, entries)

        if request.reference and not self._cases.truth and dataset.has_table_labels:
            raise EcgjaxError(
                f"{request.reference}: gives no record one of the run's classes ({names[0]}: "
                f"{dataset.why_no_class(names[0])}); check its names and labels"
            )
        self._trained_on, self._overlap = find_overlap(runs, entries, records.folds)
        self._goal, self._thresholds = request.goal, thresholds_of(runs)
        if request.goal.is_set:
            self._thresholds = self._fix_thresholds(request)
        self._simulated = any(entry.simulated for entry in entries)

    def __call__(
        self, combine: Combine, change: LeadChange | None = None, reader: Reader | None = None
    ) -> Evaluation:
        """Predict and score. A study may `change` each signal's leads, or pass a `reader`."""
        runs, records, cases = self.runs, self.records, self._cases
        dataset, names, thresholds = records.dataset, cases.owners, self._thresholds

        def read(settings: Preprocess, rows: Sequence[int]) -> Iterator[Case]:
            for signal, meta in cases.read(settings, rows, reader or Dataset.read):
                yield change(signal, settings.leads) if change else signal, meta

        groups = [group.for_flat_leads() for group in self._groups] if change else self._groups
        members = predict_cases(runs, groups, names, read, bool(change or reader), records.folds)
        visible = self._visible_classes(change)

        def answers(indices: list[int]) -> Answers:
            probs = cases.adjust(members[indices])
            cutoffs = None if thresholds is None else thresholds[indices]
            if self._matching:
                mean, chosen = self._matching.answers(probs, combine, cutoffs, visible)
            elif cutoffs is not None and not self.card.multilabel:  # of two classes, the abnormal
                abnormal = 1 - normal_class(list(self.card.classes))
                called = choose(probs[..., [abnormal]], combine, cutoffs)
                mean, chosen = probs.mean(axis=0), called == (np.arange(2) == abnormal)
            else:
                mean, chosen = probs.mean(axis=0), choose(probs, combine, cutoffs) & visible
            return Answers(mean.astype(np.float32), chosen)  # which a CSV file can hold exactly

        each = [(run.name, answers([index])) for index, run in enumerate(runs)]
        if records.folds:
            joined = Answers(
                *map(records.join, map(np.array, zip(*(x for _, x in each), strict=True)))
            )
            each = [("Out of fold", joined)]
        means = None if thresholds is None or self._matching else thresholds.mean(axis=0).tolist()
        predictions = Predictions(
            card=self.card,
            names=names,
            entries=dataset.entries,
            answers=joined if records.folds else answers(list(range(len(runs)))),
            truth=cases.truth,
            unknown=cases.unknown,
            samples=cases.samples,
            members=each,
            folds=records.folds,
            thresholds=means,
        )
        warnings = [*self._overlap, *cases.warnings, *records.warnings]
        if partial := [names[row] for row in np.flatnonzero(~visible.all(axis=1))]:
            warnings.append(
                f"{len(partial)} record(s) lack the leads for some classes, which are withheld "
                f"from their predictions: {some(partial)}"
            )
        origin = Origin(
            records=records.description,
            combine=combine,
            simulated=self._simulated,
            trained_on=tuple(self._trained_on),
            skipped=tuple(cases.skipped),
            warnings=(*warnings, *run_warnings(runs, self._simulated)),
            matching=self._matching.describe() if self._matching else None,
            thresholds_for=str(self._goal) if self._goal.is_set else None,
        )
        labels = Labels(dataset.labels, cases.unscored, self._subgroups, self._weights)
        return replace(Evaluation.of(predictions, origin, labels), runs=runs)

    def _fix_thresholds(self, request: Request) -> np.ndarray:
        """(member, class) thresholds for the request's goal, from each run's validation split."""
        if request.card or not (self.card.multilabel or len(self.card.classes) == 2):
            raise EcgjaxError(
                "--sensitivity and --specificity need binary [targets], two classes or a "
                "multi-label run, in the run's own classes; drop them"
            )
        # --data and --reference are the training's only if a split of them is evaluated.
        same = request.split not in (None, "all")
        validation = replace(request, goal=Goal(), by=()) if same else Request()
        with about("the validation records, which fix the thresholds"):
            evaluators = (
                Evaluator([run], replace(validation, split="validation")) for run in self.runs
            )
            members = [classifier_risks(evaluator("mean").predictions) for evaluator in evaluators]
        thresholds, doubts = fix_thresholds(members, request.goal)
        self.records.warnings.extend(doubts[:_MAX_DOUBTS])
        if more := doubts[_MAX_DOUBTS:]:
            self.records.warnings.append(
                f"{len(more)} more classes have too few validation records"
            )
        return np.column_stack([*thresholds.values()])

    def _find_weights(self, given: Path | None) -> Weights | None:
        """The CinC weights: `given`, or for multi-label SNOMED classes, those beside the data."""
        if given:
            return weights_for(self.card, given)
        for path in (folder / FILE_NAME for folder in self.records.folders):
            if self.card.multilabel and path.is_file():
                try:
                    if (weights := read_weights(path)).class_columns(self.card):
                        return weights
                except EcgjaxError as error:
                    self.records.warnings.append(f"a table is ignored: {error}")
        return None

    def _visible_classes(self, change: LeadChange | None) -> np.ndarray:
        """A (case, class) mask of the classes that each record's live leads can show."""
        dataset, names = self.records.dataset, self._cases.owners
        card, leads = self.runs[0].manifest.card, dataset.settings.leads
        visible = np.ones((len(names), len(card.classes)), bool)
        if not card.withheld(()):
            return visible
        for row, name in zip(visible, names, strict=True):
            signal = dataset.read(name)[0]
            live = live_leads(change(signal, leads) if change else signal, dataset.settings)
            withheld = card.withheld(live)
            row[:] = [label not in withheld for label in card.classes]
        return visible


def predict_cases(
    runs: Sequence[Run],
    groups: Sequence[Group],
    names: list[str],
    read: Callable[[Preprocess, Sequence[int]], Iterable[Case]],
    quietly: bool = False,
    folds: Sequence[int] = (),
) -> np.ndarray:
    """Predict (member, case, output), sharded over the hosts. `names` are the cases' records.

    With `folds`, each member predicts only the cases of its fold, and the rest are 0.
    """
    if folds:
        members = np.zeros((len(runs), len(names), len(runs[0].task.outputs)))
        for fold in sorted(set(folds)):
            cases, one = np.flatnonzero(np.equal(folds, fold)), [runs[fold]]

            def read_fold(
                settings: Preprocess, rows: Sequence[int], cases: Any = cases
            ) -> Iterable[Case]:
                return read(settings, cases[rows])

            members[fold, cases] = predict_cases(
                one, group_members(one), [names[i] for i in cases], read_fold
            )
        return members

    def predict(rows: Sequence[int]) -> np.ndarray:
        inputs = groups, lambda settings: read(settings, rows), len(rows)
        if quietly:  # one pass of a study, which shows the progress itself
            return predict_members(*inputs)
        with progress("evaluating", len(rows) * len(groups)) as advance:
            return predict_members(*inputs, lambda: advance(1, ""))

    members = map_over_hosts(range(len(names)), predict)
    for run, member in zip(runs, members, strict=True):
        if broken := [names[row] for row in np.flatnonzero(~np.isfinite(member).all(axis=1))]:
            records = some(list(dict.fromkeys(broken)))
            raise EcgjaxError(f"{run.folder}: overflows on {records}; check their units")
    return members


def require_same_work(runs: Sequence[Run], entries: Sequence[Entry]) -> None:
    digest = zlib.crc32("".join(entry.fingerprint for entry in entries).encode())
    require_same({"the runs": [run.name for run in runs], "the records' digest": digest})
