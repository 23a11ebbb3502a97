"""Evaluation of regression runs, and its report."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict

import numpy as np

from ecgjax._errors import some
from ecgjax.data._splits import patients_of
from ecgjax.evaluation._ensemble import group_members
from ecgjax.evaluation._evaluate import predict_cases, require_same_work
from ecgjax.evaluation._outputs import result_of
from ecgjax.evaluation._records import Request, gather, provenance
from ecgjax.evaluation._result import Result, Sheet, with_folds
from ecgjax.evaluation.scoring._stored import PERSON, apart, person_of
from ecgjax.evaluation.scoring._tables import subgroup_tables, target_table
from ecgjax.metrics._bootstrap import DRAWS
from ecgjax.metrics._classification import Scores
from ecgjax.metrics._regression import regression_scores
from ecgjax.plot._agreement import bland_altman, scatter
from ecgjax.plot._page import Plot, render_page
from ecgjax.runs._run import Run
from ecgjax.runtime._hosts import together


def evaluate_regression(runs: Sequence[Run], request: Request) -> Result:
    with together():
        groups, records = group_members(runs), gather(runs, request)
        subgroups = records.subgroups(request.by)
    dataset, names, targets = records.dataset, records.names, records.dataset.targets
    require_same_work(runs, entries := [dataset.entries[name] for name in names])
    predicted = records.join(predict_cases(runs, groups, names, records.read, folds=records.folds))
    truth, patients = np.array(dataset.truth(names).values), patients_of(entries)
    known = {name: i for i, name in enumerate(targets) if not np.isnan(truth[:, i]).all()}

    def scores_of(target: str, rows: Sequence[int]) -> Scores:
        column = known[target]
        return regression_scores(truth[rows, column], predicted[rows, column], patients[rows])

    scores, tables = None, []
    if first := next(iter(known), None):
        per_target = {name: scores_of(name, range(len(names))) for name in known}
        scores = {"target": first, **per_target[first], "per_target": per_target}
        labelled = np.flatnonzero(~np.isnan(truth[:, known[first]])).tolist()
        for title, by_label in subgroups.items():
            scores.setdefault("subgroups", {})[title] = {
                label: scores_of(first, rows) | {"patients": len(set(patients[rows]))}
                for label, members in by_label.items()
                if (rows := [row for row in labelled if names[row] in members])
            }
        tables = [target_table(per_target), *subgroup_tables(scores)]

    facts = provenance(runs, records, names, records.skipped)
    unscored = dataset.unlabelled(names) if known else []
    facts["unscored"] = list(map(asdict, unscored))
    if unscored:
        listed = some([item.record for item in unscored])
        facts["warnings"].append(f"{len(unscored)} record(s) have no target: {listed}")
    summary = (
        f"{len(names)} {'simulated ' * facts['simulated']}records predicted, "
        f"{(len(names) - len(unscored)) * bool(known)} scored, {len(records.skipped)} skipped: "
        f"{records.description}"
    )
    causes = {"without a true value": len(unscored), "missing or unreadable": len(records.skipped)}
    if counts := ", ".join(f"{count} {cause}" for cause, count in causes.items() if count):
        summary += f". Left out of the scores: {counts}"

    def sheet() -> Sheet:
        head = ["record", *targets, *(f"true_{name}" for name in targets)]
        values = [[None if np.isnan(x) else x for x in r] for r in np.c_[predicted, truth].tolist()]
        rows = ([e.id, *row, *person_of(e)] for e, row in zip(entries, values, strict=True))
        return with_folds(Sheet([*head, *apart(PERSON, head)], rows), records.folds)

    def report() -> str:
        plots = (
            x
            for name, i in known.items()
            for x in agreement_plots(truth[:, i], predicted[:, i], name)
        )
        page = {"summary": summary, "facts": facts, "tables": tables, "draws": DRAWS}
        return render_page("ecgjax.evaluation", "regression.html", plots, **page)

    return result_of(summary, facts, scores, tables, sheet, report)


def agreement_plots(truth: np.ndarray, predicted: np.ndarray, name: str) -> Iterator[Plot]:
    yield f"Predicted {name}", "The dotted line is identity.", scatter(truth, predicted, name)
    caption = "The lines are the bias and the 95 % limits of agreement."
    yield f"Bland-Altman plot of {name}", caption, bland_altman(truth, predicted, name)
