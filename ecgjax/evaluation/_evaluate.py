"""From runs and records to predictions and scores."""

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
from ecgjax.runtime._hosts import require_same, share_out, together
from ecgjax.signal._preprocess import live_leads
from ecgjax.tasks.units._unit import Case

LeadChange = Callable[[np.ndarray, Sequence[str]], np.ndarray]  # of a signal, given its leads
CasesOf = Callable[[Sequence[Run], Records], Cases]


class Evaluator:
    """Classifiers and records, opened and checked once."""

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
        """A study may `change` the leads of each prepared signal, or bring its own `reader`."""
        runs, records, cases = self.runs, self.records, self._cases
        dataset, names, thresholds = records.dataset, cases.owners, thresholds_of(runs)

        def read(settings: Preprocess, rows: Sequence[int]) -> Iterator[Case]:
            for signal, meta in cases.read(settings, rows, reader or Dataset.read):
                yield change(signal, settings.leads) if change else signal, meta

        groups = [group.for_flat_leads() for group in self._groups] if change else self._groups
        members = predict_cases(runs, groups, names, read, quietly=bool(change or reader))
        shown = self._shown(change)

        def answers(places: list[int]) -> Answers:
            own = cases.adjust(members[places])
            bars = None if thresholds is None else thresholds[places]
            if self._matching:
                mean, chosen = self._matching.answers(own, combine, bars, shown)
            else:
                mean, chosen = own.mean(axis=0), choose(own, combine, bars) & shown
            return Answers(mean.astype(np.float32), chosen)  # which a CSV file can hold exactly

        usual = None if thresholds is None or self._matching else thresholds.mean(axis=0).tolist()
        predictions = Predictions(
            card=self.card,
            names=names,
            entries=dataset.entries,
            answers=answers(list(range(len(runs)))),
            truth=cases.truth,
            unknown=cases.unknown,
            samples=cases.samples,
            members=[(run.name, answers([index])) for index, run in enumerate(runs)],
            thresholds=usual,
        )
        warnings = [*self._overlap, *cases.warnings, *records.warnings]
        if partial := [names[row] for row in np.flatnonzero(~shown.all(axis=1))]:
            warnings.append(
                f"{len(partial)} record(s) lack the leads for some classes, which are withheld "
                f"from their answers: {some(partial)}"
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
        """Those given, or for several answers with SNOMED codes, those in the data's folder."""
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

    def _shown(self, change: LeadChange | None) -> np.ndarray:
        """(case, class): whether the record's leads can show the class."""
        dataset, names = self.records.dataset, self._cases.owners
        card, leads = self.runs[0].manifest.card, dataset.settings.leads
        shown = np.ones((len(names), len(card.classes)), bool)
        if not card.withheld(()):
            return shown
        for row, name in zip(shown, names, strict=True):
            signal = dataset.read(name)[0]
            live = live_leads(change(signal, leads) if change else signal, dataset.settings)
            withheld = card.withheld(live)
            row[:] = [own not in withheld for own in card.classes]
        return shown


def predict_cases(
    runs: Sequence[Run],
    groups: Sequence[Group],
    names: list[str],
    read: Callable[[Preprocess, Sequence[int]], Iterable[Case]],
    quietly: bool = False,
) -> np.ndarray:
    """(member, case, output), shared out among the hosts. `names` are the cases' records."""

    def predict(rows: Sequence[int]) -> np.ndarray:
        inputs = groups, lambda settings: read(settings, rows), len(rows)
        if quietly:  # one of many, whose caller shows the progress
            return predict_members(*inputs)
        with progress("evaluating", len(rows) * len(groups)) as advance:
            return predict_members(*inputs, lambda: advance(1, ""))

    members = share_out(range(len(names)), predict)
    for run, member in zip(runs, members, strict=True):
        if broken := [names[row] for row in np.flatnonzero(~np.isfinite(member).all(axis=1))]:
            records = some(list(dict.fromkeys(broken)))
            raise EcgjaxError(f"{run.folder}: overflows on {records}; check their units")
    return members


def require_same_work(runs: Sequence[Run], entries: Sequence[Entry]) -> None:
    digest = zlib.crc32("".join(entry.fingerprint for entry in entries).encode())
    require_same({"the runs": [run.name for run in runs], "the records' digest": digest})
