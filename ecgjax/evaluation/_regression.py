"""Scoring a regression, and its files."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path

import numpy as np

from ecgjax._errors import EcgjaxError, some
from ecgjax._files import write_csv, write_json, write_text
from ecgjax._progress import progress
from ecgjax.config._data_keys import Preprocess
from ecgjax.data._splits import patients_of
from ecgjax.evaluation._cases import Example
from ecgjax.evaluation._ensemble import Combine, group_members, predict_members, run_warnings
from ecgjax.evaluation._evaluate import require_finite, require_same_work
from ecgjax.evaluation._outputs import clear_earlier
from ecgjax.evaluation._records import Records, Request, find_overlap, gather
from ecgjax.evaluation._result import Result, Sheet
from ecgjax.evaluation.scoring._evaluation import FORMAT_VERSION
from ecgjax.evaluation.scoring._stored import PERSON, apart, person_of
from ecgjax.evaluation.scoring._subgroups import Groups
from ecgjax.evaluation.scoring._tables import Table, subgroup_tables
from ecgjax.io._skipped import write_skipped
from ecgjax.metrics._bootstrap import DRAWS
from ecgjax.metrics._classification import Scores
from ecgjax.metrics._regression import regression_scores
from ecgjax.plot._agreement import bland_altman, scatter
from ecgjax.plot._page import Plot, render_page
from ecgjax.runs._run import Run
from ecgjax.runtime._hosts import share_out, together

_TITLES = {"mae": "MAE", "rmse": "RMSE", "r": "r", "bias": "Bias"}


class _Scored:
    def __init__(
        self, runs: Sequence[Run], records: Records, found: np.ndarray, groups: dict[str, Groups]
    ) -> None:
        dataset, self.names, self.found = records.dataset, records.names, found
        self.entries = entries = [dataset.entries[name] for name in self.names]
        self.targets, self.simulated = dataset.targets, any(entry.simulated for entry in entries)
        self.truth = np.array([dataset.values[name] for name in self.names])
        per_target = {
            name: regression_scores(truth, own, patients_of(entries))
            for name, truth, own in zip(self.targets, self.truth.T, found.T, strict=True)
            if not np.isnan(truth).all()
        }
        unscored = dataset.unlabelled(self.names) if per_target else []
        self.left_out = [*records.skipped, *unscored]
        trained_on, self.warnings = find_overlap(runs, entries)
        for items, fate in ((records.skipped, "were skipped"), (unscored, "have no target")):
            if items:
                self.warnings += [
                    f"{len(items)} record(s) {fate}: {some([i.record for i in items])}"
                ]
        self.warnings += [*records.warnings, *run_warnings(runs, self.simulated)]
        scored = len(self.names) - len(unscored) if per_target else 0
        self.summary = (
            f"{len(self.names)} {'simulated ' * self.simulated}records predicted, {scored} scored, "
            f"{len(records.skipped)} skipped: {records.description}"
        )
        causes = {
            "without a true value": len(unscored),
            "missing or unreadable": len(records.skipped),
        }
        if counts := ", ".join(f"{count} {cause}" for cause, count in causes.items() if count):
            self.summary += f". Left out of the scores: {counts}"
        self.metrics: Scores | None = None
        if per_target:
            first = next(iter(per_target))
            self.metrics = {
                "format_version": FORMAT_VERSION,
                "target": first,
                **per_target[first],
                "per_target": per_target,
                "runs": [run.name for run in runs],
                "records": records.description,
                "simulated": self.simulated,
                "skipped": [asdict(item) for item in records.skipped],
                "unscored": [asdict(item) for item in unscored],
                "trained_on": trained_on,
                "warnings": self.warnings,
            }
            if groups:
                column = self.targets.index(first)
                each = {title: self._subgroups(own, column) for title, own in groups.items()}
                self.metrics["subgroups"] = each
        self.tables = [_table(per_target), *subgroup_tables(self.metrics)] if self.metrics else []

    def _subgroups(self, groups: Groups, column: int) -> Scores:
        truth, found, scores = self.truth[:, column], self.found[:, column], {}
        for label, names in groups.items():
            rows = [i for i, n in enumerate(self.names) if n in names and np.isfinite(truth[i])]
            if rows:
                patients = patients_of([self.entries[row] for row in rows])
                own = regression_scores(truth[rows], found[rows], patients)
                scores[label] = own | {"patients": int(patients.max()) + 1}
        return scores


def evaluate_regression(runs: Sequence[Run], request: Request, combine: Combine) -> Result:
    if combine != "mean" or request.weights:
        raise EcgjaxError(f"{runs[0].name}: is a regression; drop --combine and --weights")
    with together():
        groups, records = group_members(runs), gather(runs, request)
        subgroups = records.subgroups(request.by)
    require_same_work(runs, [records.dataset.entries[name] for name in records.names])

    def predict(names: Sequence[str]) -> np.ndarray:
        def read(settings: Preprocess) -> Iterator[Example]:
            return map(records.datasets[settings].read, names)

        with progress("evaluating", len(names) * len(groups)) as advance:
            return predict_members(groups, read, len(names), lambda count: advance(count, ""))

    members = share_out(records.names, predict)
    require_finite(runs, records.names, members)
    own = _Scored(runs, records, members.mean(axis=0), subgroups)
    sheet, write = partial(_sheet, own), partial(_write, own)
    return Result(own.summary, own.metrics, own.tables, own.warnings, sheet, write)


def _table(per_target: Scores) -> Table:
    def cell(scores: Scores, key: str) -> str:
        if scores[key] is None or not scores["intervals"][key]:
            return "n/a"
        return "{:#.3g} ({:#.3g} to {:#.3g})".format(scores[key], *scores["intervals"][key])

    rows = (
        [t, str(own["n"]), *(cell(own, key) for key in _TITLES)] for t, own in per_target.items()
    )
    return [["Target", "Records", *_TITLES.values()], *rows]


def _sheet(result: _Scored) -> Sheet:
    truth = [[None if np.isnan(x) else x for x in row] for row in result.truth.tolist()]
    rows = zip(result.entries, result.found.tolist(), truth, strict=True)
    head = ["record", *result.targets, *(f"true_{name}" for name in result.targets)]
    return Sheet(
        [*head, *apart(PERSON, head)],
        ([entry.id, *found, *true, *person_of(entry)] for entry, found, true in rows),
    )


def _write(result: _Scored, out: Path) -> None:
    report = render_page(
        "ecgjax.evaluation", "regression.html", _plots(result), result=result, draws=DRAWS
    )
    clear_earlier(out)
    write_csv(out / "predictions.csv", *_sheet(result))
    write_skipped(result.left_out, out)
    if result.metrics:
        write_json(out / "metrics.json", result.metrics)
    write_text(out / "report.html", report)


def _plots(result: _Scored) -> Iterator[Plot]:
    for name, truth, found in zip(result.targets, result.truth.T, result.found.T, strict=True):
        if not np.isnan(truth).all():
            yield (
                f"Predicted {name}",
                "On the dotted line it is right.",
                scatter(truth, found, name),
            )
            caption = "The lines are the bias and the 95 % limits of agreement."
            yield f"Bland-Altman plot of {name}", caption, bland_altman(truth, found, name)
