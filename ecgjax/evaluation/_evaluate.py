"""From runs and records to predictions and scores."""

import zlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from ecgjax._errors import EcgjaxError, some
from ecgjax._progress import progress
from ecgjax.data._entries import Skipped
from ecgjax.data._labels import Classes
from ecgjax.data._splits import patients_of
from ecgjax.evaluation._bootstrap import WeightedScores, intervals
from ecgjax.evaluation._ensemble import (
    Combine,
    Group,
    answers,
    group_members,
    predict_members,
    run_warnings,
)
from ecgjax.evaluation._members import open_members
from ecgjax.evaluation._metrics import Scores, score
from ecgjax.evaluation._records import Records, Request, find_overlap, gather
from ecgjax.training._hosts import require_same, share_out, together
from ecgjax.training._run import Run

FORMAT_VERSION = 1  # of metrics.json
HEADLINE = ("accuracy", "macro_f1", "macro_auc")


@dataclass(frozen=True)
class Evaluation:
    runs: Sequence[Run]
    description: str
    combine: Combine
    names: list[str]
    probabilities: np.ndarray  # (record, class), the members' mean
    predicted: np.ndarray
    truth: list[Classes]  # empty for a record that is not scored
    metrics: Scores | None  # None without labels
    skipped: list[Skipped]  # neither predicted nor scored
    unscored: list[Skipped]  # predicted, but without a class, where other records have one
    warnings: list[str]
    simulated: bool

    @property
    def classes(self) -> tuple[str, ...]:
        return self.runs[0].manifest.classes


def evaluate(folders: Sequence[Path], request: Request, combine: Combine = "mean") -> Evaluation:
    with together():
        runs = [run for folder in folders for run in open_members(folder)]
        groups = group_members(runs)
        records = gather(runs, request)
    dataset, names = records.dataset, records.names
    signals = "".join(dataset.entries[name].fingerprint for name in names)
    require_same({"the runs": folders, "the records' digest": zlib.crc32(signals.encode())})
    truth = [dataset.classes[name] for name in names]
    labelled = any(truth)
    if request.reference and not labelled:
        raise EcgjaxError(
            f"{request.reference}: gives no record one of the run's classes ({names[0]}: "
            f"{dataset.unlabelled(names)[0].reason}); check its names and labels"
        )
    entries = [dataset.entries[name] for name in names]
    trained_on, overlap = find_overlap(runs, entries)

    members = share_out(names, lambda mine: _predict(groups, records, mine))
    _require_finite(runs, names, members)
    predicted = answers(members, combine)
    unscored = dataset.unlabelled(names) if labelled else []
    warnings = [*overlap, *_coverage(records, unscored), *records.warnings]
    simulated = any(entry.simulated for entry in entries)
    warnings += run_warnings(runs, simulated)

    metrics = None
    if labelled:
        rows = [row for row, classes in enumerate(truth) if classes]
        patients = patients_of([entries[row] for row in rows])
        metrics = _metrics(
            runs, [truth[r] for r in rows], predicted[rows], members[:, rows], patients
        )
        if absent := [name for name, row in metrics["per_class"].items() if row["f1"] is None]:
            warnings.append(
                f"{some(absent, 9)} never occur(s): macro F1 covers the other classes"
                + (", and the CPSC2018 score counts each as 0" if "cpsc" in metrics else "")
            )
        metrics |= {
            "format_version": FORMAT_VERSION,
            "records": records.description,
            "combine": combine,
            "simulated": simulated,
            "skipped": [asdict(item) for item in records.skipped],
            "unscored": [asdict(item) for item in unscored],
            "trained_on": trained_on,
            "warnings": warnings,
        }
    elif any(dataset.labels[name] for name in names):
        warnings.append("nothing is scored, as no record's label is one of the run's classes")
    return Evaluation(
        runs=runs,
        description=records.description,
        combine=combine,
        names=names,
        probabilities=members.mean(axis=0),
        predicted=predicted,
        truth=truth,
        metrics=metrics,
        skipped=records.skipped,
        unscored=unscored,
        warnings=warnings,
        simulated=simulated,
    )


def _predict(groups: Sequence[Group], records: Records, names: Sequence[str]) -> np.ndarray:
    with progress("evaluating", len(names) * len(groups)) as advance:
        return predict_members(
            groups,
            lambda settings: map(records.datasets[settings].read, names),
            len(names),
            lambda count: advance(count, ""),
        )


def _require_finite(runs: Sequence[Run], names: list[str], members: np.ndarray) -> None:
    for run, member in zip(runs, members, strict=True):
        if broken := [names[row] for row in np.flatnonzero(~np.isfinite(member).all(axis=1))]:
            raise EcgjaxError(f"{run.folder}: overflows on {some(broken)}; check their units")


def _coverage(records: Records, unscored: Sequence[Skipped]) -> list[str]:
    total = len(records.names) + len(records.skipped)
    return [
        f"{len(items)} of {total} records {fate}: {some([item.record for item in items])} "
        "(skipped.csv gives the reasons)"
        for items, fate in (
            (records.skipped, "are missing or unusable, and were skipped"),
            (unscored, "have none of the classes, and are predicted but not scored"),
        )
        if items
    ]


def _metrics(
    runs: Sequence[Run],
    truth: Sequence[Classes],
    predicted: np.ndarray,
    members: np.ndarray,
    patients: np.ndarray,
) -> Scores:
    classes, mean = runs[0].manifest.classes, members.mean(axis=0)
    metrics = score(truth, predicted, mean, classes)
    bounds = intervals(WeightedScores(truth, predicted, mean), patients)
    metrics["intervals"] = {name: bounds[name] for name in HEADLINE}
    for row, interval in zip(metrics["per_class"].values(), bounds["f1"], strict=True):
        row["f1_interval"] = interval
    if "cpsc" in metrics:
        metrics["intervals"]["cpsc_f1"] = bounds["mean_of_all_f1"]
    metrics["members"] = []
    for run, member in zip(runs, members, strict=True):
        own = score(truth, member.argmax(axis=1), member, classes)
        kept = {name: own[name] for name in (*HEADLINE, "cpsc") if name in own}
        metrics["members"].append({"run": str(run.folder), **kept})
    return metrics
