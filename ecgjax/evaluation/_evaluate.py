"""Evaluation of classifiers: predict on the records, then score the predictions."""

import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ecgjax._errors import EcgjaxError, some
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
from ecgjax.evaluation._records import Records, Request, find_overlap, gather
from ecgjax.evaluation.scoring._evaluation import Evaluation, Labels, Origin, weights_for
from ecgjax.evaluation.scoring._predictions import Answers, Predictions
from ecgjax.metrics._challenge import FILE_NAME, Weights, read_weights
from ecgjax.runs._run import Run
from ecgjax.runtime._hosts import map_over_hosts, require_same, together
from ecgjax.signal._preprocess import live_leads
from ecgjax.tasks.units._unit import Case

LeadChange = Callable[[np.ndarray, Sequence[str]], np.ndarray]  # (signal, its leads) -> signal
CasesOf = Callable[[Sequence[Run], Records], Cases]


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
        self._trained_on, self._overlap = find_overlap(runs, entries)
        self._simulated = any(entry.simulated for entry in entries)

    def __call__(
        self, combine: Combine, change: LeadChange | None = None, reader: Reader | None = None
    ) -> Evaluation:
        """Predict and score. A study may `change` each signal's leads, or pass a `reader`."""
        runs, records, cases = self.runs, self.records, self._cases
        dataset, names, thresholds = records.dataset, cases.owners, thresholds_of(runs)

        def read(settings: Preprocess, rows: Sequence[int]) -> Iterator[Case]:
            for signal, meta in cases.read(settings, rows, reader or Dataset.read):
                yield change(signal, settings.leads) if change else signal, meta

        groups = [group.for_flat_leads() for group in self._groups] if change else self._groups
        members = predict_cases(runs, groups, names, read, quietly=bool(change or reader))
        visible = self._visible_classes(change)

        def answers(indices: list[int]) -> Answers:
            probs = cases.adjust(members[indices])
            cutoffs = None if thresholds is None else thresholds[indices]
            if self._matching:
                mean, chosen = self._matching.answers(probs, combine, cutoffs, visible)
            else:
                mean, chosen = probs.mean(axis=0), choose(probs, combine, cutoffs) & visible
            return Answers(mean.astype(np.float32), chosen)  # which a CSV file can hold exactly

        means = None if thresholds is None or self._matching else thresholds.mean(axis=0).tolist()
        predictions = Predictions(
            card=self.card,
            names=names,
            entries=dataset.entries,
            answers=answers(list(range(len(runs)))),
            truth=cases.truth,
            unknown=cases.unknown,
            samples=cases.samples,
            members=[(run.name, answers([index])) for index, run in enumerate(runs)],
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
        )
        labels = Labels(dataset.labels, cases.unscored, self._subgroups, self._weights)
        return replace(Evaluation.of(predictions, origin, labels), runs=runs)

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
) -> np.ndarray:
    """Predict (member, case, output), sharded over the hosts. `names` are the cases' records."""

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
