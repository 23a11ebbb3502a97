"""From runs and records to predictions and scores."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from ecgjax._errors import EcgjaxError, some
from ecgjax._progress import progress
from ecgjax.config._data_keys import Preprocess
from ecgjax.data._classes import Classes
from ecgjax.data._dataset import Dataset
from ecgjax.data._index import Entry
from ecgjax.evaluation._cases import Example, Reader, beat_cases, record_cases
from ecgjax.evaluation._ensemble import (
    Combine,
    choose,
    group_members,
    predict_members,
    run_warnings,
    thresholds_of,
)
from ecgjax.evaluation._records import Request, find_overlap, gather
from ecgjax.evaluation._scoring import score_challenge, score_ensemble
from ecgjax.io._mirror import mirrored_file
from ecgjax.io._skipped import Skipped
from ecgjax.metrics._bootstrap import Draws
from ecgjax.metrics._challenge import FILE_NAME, Weights, read_weights
from ecgjax.metrics._classification import Scores
from ecgjax.runs._run import Run
from ecgjax.runtime._hosts import require_same, share_out, together
from ecgjax.signal._preprocess import live_leads

FORMAT_VERSION = 1  # of metrics.json

LeadChange = Callable[[np.ndarray, Sequence[str]], np.ndarray]  # of a signal, given its leads


@dataclass(frozen=True)
class Evaluation:
    runs: Sequence[Run]
    description: str
    names: list[str]  # each case's record; a case is the record itself, or one of its beats
    samples: list[int] | None  # where each beat is
    probabilities: np.ndarray  # (case, class), the members' mean
    chosen: np.ndarray  # (case, class): whether it is in the answer
    scored: list[int]  # the rows that have labels to score against
    truth: list[Classes]  # of those rows
    metrics: Scores | None  # None without labels
    draws: Draws
    skipped: list[Skipped]  # neither predicted nor scored
    unscored: list[Skipped]  # predicted, but without a class, where other records have one
    warnings: list[str]
    simulated: bool

    @property
    def classes(self) -> tuple[str, ...]:
        return self.runs[0].manifest.classes

    @property
    def unit(self) -> str:
        return self.runs[0].config.task

    @property
    def multilabel(self) -> bool:
        return self.runs[0].manifest.card.multilabel


class Evaluator:
    """Classifiers and records, opened and checked once."""

    def __init__(self, runs: Sequence[Run], request: Request) -> None:
        with together():
            self.runs, self._groups = runs, group_members(runs)
            self.records = records = gather(runs, request)
            self._weights = self._find_weights(request.weights)
            beats = runs[0].config.beats
            self._cases = beat_cases(runs, records, beats) if beats else record_cases(records)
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
        dataset, names = records.dataset, cases.owners
        members = share_out(range(len(names)), lambda rows: self._predict(rows, change, reader))
        require_finite(runs, names, members)
        shown = self._shown(change)
        chosen = choose(members, combine, thresholds_of(runs)) & shown
        warnings = [*self._overlap, *self._coverage(), *cases.warnings, *records.warnings]
        if partial := [names[row] for row in np.flatnonzero(~shown.all(axis=1))]:
            warnings.append(
                f"{len(partial)} record(s) lack the leads for some classes, which are withheld "
                f"from their answers: {some(partial)}"
            )
        warnings += run_warnings(runs, self._simulated)

        draws: Draws = {}
        metrics, scored, truth = None, list(cases.truth), list(cases.truth.values())
        if scored:
            owners = [names[row] for row in scored]
            metrics, draws = score_ensemble(
                runs, dataset, owners, truth, members[:, scored], combine, shown[scored]
            )
            if self._weights:
                metrics["cinc2021"] = score_challenge(self._weights, dataset, names, chosen)
            warnings += _absent_classes(metrics)
            metrics |= {
                "format_version": FORMAT_VERSION,
                "records": records.description,
                "combine": combine,
                "matmul_precision": "highest",
                "simulated": self._simulated,
                "skipped": [asdict(item) for item in cases.skipped],
                "unscored": [asdict(item) for item in cases.unscored],
                "trained_on": self._trained_on,
                "warnings": warnings,
            }
        elif any(dataset.labels[name] for name in names):
            warnings.append("nothing is scored, as no record's label is one of the run's classes")
        return Evaluation(
            runs=runs,
            description=records.description,
            names=names,
            samples=cases.samples,
            probabilities=members.mean(axis=0),
            chosen=chosen,
            scored=scored,
            truth=truth,
            metrics=metrics,
            draws=draws,
            skipped=cases.skipped,
            unscored=cases.unscored,
            warnings=warnings,
            simulated=self._simulated,
        )

    def _find_weights(self, given: Path | None) -> Weights | None:
        """Those given, or for a multi-label run with SNOMED codes, those in the data's folder."""
        card = self.runs[0].manifest.card
        if given:
            weights = read_weights(mirrored_file(given))
            if not weights.class_columns(card):
                raise EcgjaxError(
                    f"{given}: scores none of the run's classes, as its card has none of these "
                    "SNOMED codes; drop --weights"
                )
            return weights
        for path in (folder / FILE_NAME for folder in self.records.folders):
            if card.multilabel and path.is_file():
                try:
                    if (weights := read_weights(path)).class_columns(card):
                        return weights
                except EcgjaxError as error:
                    self.records.warnings.append(f"a table is ignored: {error}")
        return None

    def _predict(
        self, rows: Sequence[int], change: LeadChange | None, reader: Reader | None
    ) -> np.ndarray:
        def read(settings: Preprocess) -> Iterator[Example]:
            for signal, meta in self._cases.read(settings, rows, reader or Dataset.read):
                yield change(signal, settings.leads) if change else signal, meta

        groups = [group.for_flat_leads() for group in self._groups] if change else self._groups
        if change or reader:  # one of many, whose caller shows the progress
            return predict_members(groups, read, len(rows))
        with progress("evaluating", len(rows) * len(groups)) as advance:
            return predict_members(groups, read, len(rows), lambda count: advance(count, ""))

    def _shown(self, change: LeadChange | None) -> np.ndarray:
        """(case, class): whether the record's leads can show the class."""
        dataset, names = self.records.dataset, self._cases.owners
        card, leads = dataset.card, dataset.settings.leads
        shown = np.ones((len(names), len(card.classes)), bool)
        if not card.withheld(()):
            return shown
        for row, name in zip(shown, names, strict=True):
            signal = dataset.read(name)[0]
            live = live_leads(change(signal, leads) if change else signal, dataset.settings)
            withheld = card.withheld(live)
            row[:] = [own not in withheld for own in card.classes]
        return shown

    def _coverage(self) -> list[str]:
        total = len(self.records.names) + len(self.records.skipped)
        return [
            f"{len(items)} of {total} records {fate}: {some([item.record for item in items])} "
            "(evaluate's skipped.csv gives the reasons)"
            for items, fate in (
                (self._cases.skipped, "are missing or unusable, and were skipped"),
                (
                    self._cases.unscored,
                    "have none of the classes, and are predicted but not scored",
                ),
            )
            if items
        ]


def require_finite(runs: Sequence[Run], names: list[str], members: np.ndarray) -> None:
    for run, member in zip(runs, members, strict=True):
        if broken := [names[row] for row in np.flatnonzero(~np.isfinite(member).all(axis=1))]:
            records = some(list(dict.fromkeys(broken)))
            raise EcgjaxError(f"{run.folder}: overflows on {records}; check their units")


def require_same_work(runs: Sequence[Run], entries: Sequence[Entry]) -> None:
    digest = zlib.crc32("".join(entry.fingerprint for entry in entries).encode())
    require_same({"the runs": [run.name for run in runs], "the records' digest": digest})


def _absent_classes(metrics: Scores) -> list[str]:
    absent = [name for name, row in metrics["per_class"].items() if row["f1"] is None]
    cpsc = ", and the CPSC2018 score counts each as 0" if "cpsc" in metrics else ""
    text = f"{some(absent, 9)} never occur(s): macro F1 covers the other classes{cpsc}"
    return [text] if absent else []
