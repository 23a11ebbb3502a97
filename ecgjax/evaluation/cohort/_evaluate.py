"""Evaluating an outcome study. Its `predictions.csv` has these columns for each target.

- `NAME` is the probability of a binary target, the likeliest class, the number, or an event's risk
  by its last horizon. `true_NAME` is the truth, and is empty where that is unknown.
- A binary target has `predicted_NAME`, which is 1 from its threshold on.
- A class target has the probability of each class as `NAME_CLASS`.
- An event has its risk by each horizon as `NAME_at_H`, and its follow-up as `true_NAME_time`.
- With covariates, the columns that start with `baseline_` are predicted from those alone.

The folder `tables` has the report's tables as CSV files: `cohort`, `left_out`, `scores`,
`subgroups`, `calibration`, `decision_curve` and `kaplan_meier`.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from ecgjax._errors import EcgjaxError, some
from ecgjax.data._splits import patients_of
from ecgjax.evaluation._ensemble import group_members
from ecgjax.evaluation._evaluate import predict_cases, require_same_work
from ecgjax.evaluation._operating_points import operating_points
from ecgjax.evaluation._outputs import result_of
from ecgjax.evaluation._records import Records, Request, gather, provenance
from ecgjax.evaluation._result import Result, Sheet, with_folds
from ecgjax.evaluation.cohort._population import cohort_table, left_out_table
from ecgjax.evaluation.cohort._report import Report
from ecgjax.evaluation.cohort._scores import fewest_cases, score_subgroups, score_target
from ecgjax.evaluation.cohort._targets import BASELINE, Target, target_of
from ecgjax.evaluation.scoring._stored import PERSON, apart, person_of
from ecgjax.metrics._classification import Scores
from ecgjax.metrics._operating_point import Goal
from ecgjax.metrics._ranking import MIN_CASES
from ecgjax.runs._run import Run
from ecgjax.runtime._hosts import together
from ecgjax.tasks._baseline import predict_baseline


def evaluate_cohort(runs: Sequence[Run], request: Request) -> Result:
    with together():
        groups, records = group_members(runs), gather(runs, request)
        subgroups = records.subgroups(request.by)
        thresholds, doubts = operating_points(runs, request.goal)
    dataset, names = records.dataset, records.names
    require_same_work(runs, entries := [dataset.entries[name] for name in names])
    members = predict_cases(runs, groups, names, records.read, folds=records.folds)
    targets = [
        target_of(head.name, _facts(runs[0], head.name, thresholds, request.goal))
        for head in runs[0].task.outcomes
    ]
    columns = _columns(runs, records, targets, members, thresholds)
    patients, has_baseline = patients_of(entries), any(t.startswith(BASELINE) for t in columns)

    scores: Scores = {}
    for target in targets if dataset.labelled.intersection(names) else ():
        scores[target.name] = {
            **target.facts,
            **score_target(target, columns, patients, has_baseline),
        }
        for title, each in subgroups.items():
            rows = {label: np.isin(names, list(group)) for label, group in each.items()}
            by_group = score_subgroups(target, columns, patients, rows)
            scores[target.name].setdefault("subgroups", {})[title] = by_group

    facts = provenance(runs, records, names, records.skipped)
    unscored = dataset.unlabelled(names) if scores else []
    facts["unscored"] = list(map(asdict, unscored))
    facts["warnings"] += [*doubts, *_about_counts(scores)]
    summary = (
        f"{len(names)} {'simulated ' * facts['simulated']}records predicted, "
        f"{(len(names) - len(unscored)) * bool(scores)} scored, {len(records.skipped)} skipped: "
        f"{records.description}"
    )
    if unscored:
        summary += f". Left out of the scores: {len(unscored)} without any outcome"

    def sheet() -> Sheet:
        cells = zip(*map(_cells, columns.values()), strict=True)
        rows = ([e.id, *row, *person_of(e)] for e, row in zip(entries, cells, strict=True))
        head = ["record", *columns]
        return with_folds(Sheet([*head, *apart(PERSON, head)], rows), records.folds)

    population = cohort_table(runs[0], records), left_out_table(runs[0], records, unscored)
    report = Report(
        targets, columns, scores, *population, [x.name for x in runs[0].task.covariates]
    )
    metrics = {"n": len(names) - len(unscored), "targets": scores} if scores else None
    return result_of(
        summary,
        facts,
        metrics,
        report.main_tables(),
        sheet,
        lambda: report.html(summary, facts),
        more=report.sheets,
    )


def _facts(run: Run, name: str, thresholds: dict[str, np.ndarray], goal: Goal) -> Scores:
    target = (run.config.targets or {})[name]
    facts: Scores = {"kind": target.kind}
    if name in run.manifest.levels:
        facts["classes"] = list(run.manifest.levels[name])
    if target.horizons:
        facts["horizons"] = list(target.horizons)
    if name in thresholds:
        facts |= {"threshold": float(thresholds[name].mean()), "threshold_for": str(goal)}
    return facts


def _columns(
    runs: Sequence[Run],
    records: Records,
    targets: Sequence[Target],
    members: np.ndarray,
    thresholds: dict[str, np.ndarray],
) -> dict[str, np.ndarray]:
    task, truth = runs[0].task, records.dataset.truth(records.names)
    values, models = np.array(truth.values), {"": members}
    if all(run.manifest.baseline for run in runs):
        each = [predict_baseline(run.task, truth.people) for run in runs]
        models[BASELINE] = np.array(each)
    columns: list[tuple[str, np.ndarray]] = []
    for prefix, predictions in models.items():
        # Rounded as the file holds them, so that its scores are these.
        joined = records.join(predictions).astype(np.float32).astype(str).astype(float)
        for target, (head, outputs) in zip(targets, task.by_output(joined), strict=True):
            columns += [(prefix + title, x) for title, x in target.predicted(outputs).items()]
            if prefix:
                continue
            if target.name in thresholds:
                by_case = np.broadcast_to(thresholds[target.name][:, None], members.shape[:2])
                columns.append(
                    (f"predicted_{target.name}", 1.0 * (outputs[:, 0] >= records.join(by_case)))
                )
            columns += target.true(values[:, head.column :]).items()
    if twice := [title for title, n in Counter(t for t, _ in columns).items() if n > 1]:
        raise EcgjaxError(f"two targets would both write the column {twice[0]}; rename one")
    return dict(columns)


def _cells(column: np.ndarray) -> list[object]:
    if column.dtype == object:
        return column.tolist()
    return [None if x != x else int(x) if x.is_integer() else x for x in column.tolist()]


def _about_counts(scores: Scores) -> list[str]:
    absent = [name for name, x in scores.items() if not x["n"]]
    few = [name for name, x in scores.items() if x["n"] and fewest_cases(x) < MIN_CASES]
    unreached = [
        f"{name} by {horizon}"
        for name, x in scores.items()
        for horizon, at in x.get("at", {}).items()
        if at["brier"] is None
    ]
    texts = {
        "no record has a value of {}, which is not scored": absent,
        f"the scores of {{}} rest on fewer than {MIN_CASES} cases of a kind": few,
        "no record is followed long enough to score {}": unreached,
    }
    return [text.format(some(names)) for text, names in texts.items() if names]
