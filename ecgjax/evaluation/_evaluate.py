"""From runs and records to predictions and scores."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from ecgjax._errors import EcgjaxError, some
from ecgjax._progress import progress
from ecgjax.config._schema import Preprocess
from ecgjax.data._entries import Skipped
from ecgjax.data._labels import Classes
from ecgjax.evaluation._bootstrap import Draws
from ecgjax.evaluation._challenge import FILE_NAME, Weights, read_weights
from ecgjax.evaluation._ensemble import (
    Combine,
    choose,
    group_members,
    predict_members,
    run_warnings,
    thresholds_of,
)
from ecgjax.evaluation._members import open_members
from ecgjax.evaluation._metrics import Scores
from ecgjax.evaluation._records import Request, find_overlap, gather
from ecgjax.evaluation._scoring import score_challenge, score_ensemble
from ecgjax.training._hosts import require_same, share_out, together
from ecgjax.training._run import Run

FORMAT_VERSION = 1  # of metrics.json

LeadChange = Callable[[np.ndarray, Sequence[str]], np.ndarray]  # of a signal, given its leads


@dataclass(frozen=True)
class Evaluation:
    runs: Sequence[Run]
    description: str
    names: list[str]
    probabilities: np.ndarray  # (record, class), the members' mean
    chosen: np.ndarray  # (record, class): whether it is in the answer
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
    def multilabel(self) -> bool:
        return self.runs[0].manifest.card.multilabel


class Evaluator:
    """Runs and records, opened and checked once."""

    def __init__(self, folders: Sequence[Path], request: Request) -> None:
        with together():
            self.runs = [run for folder in folders for run in open_members(folder)]
            self._groups = group_members(self.runs)
            self._records = gather(self.runs, request)
            self._weights = self._find_weights(request.weights)
        dataset, names = self._records.dataset, self._records.names
        entries = [dataset.entries[name] for name in names]
        digest = zlib.crc32("".join(entry.fingerprint for entry in entries).encode())
        require_same({"the runs": folders, "the records' digest": digest})

        # Labels of which none is a class are another database's, not a set of negatives.
        meant = any(dataset.classes[name] for name in names)
        self.scored = [row for row, name in enumerate(names) if meant and name in dataset.labelled]
        if request.reference and not self.scored and dataset.has_table_labels:
            raise EcgjaxError(
                f"{request.reference}: gives no record one of the run's classes ({names[0]}: "
                f"{dataset.why_no_class(names[0])}); check its names and labels"
            )
        self._trained_on, self._overlap = find_overlap(self.runs, entries)
        self._simulated = any(entry.simulated for entry in entries)

    def __call__(self, combine: Combine, change: LeadChange | None = None) -> Evaluation:
        runs, records = self.runs, self._records
        dataset, names = records.dataset, records.names
        members = share_out(names, lambda mine: self._predict(mine, change))
        _require_finite(runs, names, members)
        chosen = choose(members, combine, thresholds_of(runs))
        unscored = dataset.unlabelled(names) if self.scored else []
        warnings = [*self._overlap, *self._coverage(unscored), *records.warnings]
        warnings += run_warnings(runs, self._simulated)

        draws: Draws = {}
        metrics, scored = None, [names[row] for row in self.scored]
        if scored:
            metrics, draws = score_ensemble(runs, dataset, scored, members[:, self.scored], combine)
            if self._weights:
                metrics["cinc2021"] = score_challenge(self._weights, dataset, names, chosen)
            warnings += _absent_classes(metrics)
            metrics |= {
                "format_version": FORMAT_VERSION,
                "records": records.description,
                "combine": combine,
                "simulated": self._simulated,
                "skipped": [asdict(item) for item in records.skipped],
                "unscored": [asdict(item) for item in unscored],
                "trained_on": self._trained_on,
                "warnings": warnings,
            }
        elif any(dataset.labels[name] for name in names):
            warnings.append("nothing is scored, as no record's label is one of the run's classes")
        return Evaluation(
            runs=runs,
            description=records.description,
            names=names,
            probabilities=members.mean(axis=0),
            chosen=chosen,
            scored=self.scored,
            truth=[dataset.classes[name] for name in scored],
            metrics=metrics,
            draws=draws,
            skipped=records.skipped,
            unscored=unscored,
            warnings=warnings,
            simulated=self._simulated,
        )

    def _find_weights(self, given: Path | None) -> Weights | None:
        """Those given, or for a multi-label run with SNOMED codes, those in the data's folder."""
        card = self.runs[0].manifest.card
        if given:
            weights = read_weights(given.expanduser())
            if not weights.class_columns(card):
                raise EcgjaxError(
                    f"{given}: scores none of the run's classes, as its card has none of these "
                    "SNOMED codes; drop --weights"
                )
            return weights
        for path in (folder / FILE_NAME for folder in self._records.folders):
            if card.multilabel and path.is_file():
                try:
                    if (weights := read_weights(path)).class_columns(card):
                        return weights
                except EcgjaxError as error:
                    self._records.warnings.append(f"a table is ignored: {error}")
        return None

    def _predict(self, names: Sequence[str], change: LeadChange | None) -> np.ndarray:
        def read(settings: Preprocess) -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for signal, meta in map(self._records.datasets[settings].read, names):
                yield change(signal, settings.leads) if change else signal, meta

        groups = self._groups
        if change:  # one of many, whose caller shows the progress
            return predict_members([g.for_flat_leads() for g in groups], read, len(names))
        with progress("evaluating", len(names) * len(groups)) as advance:
            return predict_members(groups, read, len(names), lambda count: advance(count, ""))

    def _coverage(self, unscored: Sequence[Skipped]) -> list[str]:
        total = len(self._records.names) + len(self._records.skipped)
        return [
            f"{len(items)} of {total} records {fate}: {some([item.record for item in items])} "
            "(evaluate's skipped.csv gives the reasons)"
            for items, fate in (
                (self._records.skipped, "are missing or unusable, and were skipped"),
                (unscored, "have none of the classes, and are predicted but not scored"),
            )
            if items
        ]


def _require_finite(runs: Sequence[Run], names: list[str], members: np.ndarray) -> None:
    for run, member in zip(runs, members, strict=True):
        if broken := [names[row] for row in np.flatnonzero(~np.isfinite(member).all(axis=1))]:
            raise EcgjaxError(f"{run.folder}: overflows on {some(broken)}; check their units")


def _absent_classes(metrics: Scores) -> list[str]:
    absent = [name for name, row in metrics["per_class"].items() if row["f1"] is None]
    cpsc = ", and the CPSC2018 score counts each as 0" if "cpsc" in metrics else ""
    text = f"{some(absent, 9)} never occur(s): macro F1 covers the other classes{cpsc}"
    return [text] if absent else []
