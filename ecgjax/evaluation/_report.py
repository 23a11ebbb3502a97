"""The evaluation's report.html."""

from collections.abc import Iterator

import numpy as np

from ecgjax.data._classes import membership
from ecgjax.evaluation._evaluate import Evaluation
from ecgjax.evaluation._tables import Table, record_table, score_tables
from ecgjax.metrics._bootstrap import DRAWS
from ecgjax.plot import _curves
from ecgjax.plot._page import Plot, render_page
from ecgjax.runs._log import read_log


def render_report(result: Evaluation) -> str:
    tables = score_tables(result.metrics) if result.metrics else [_answer_counts(result)]
    if result.metrics and "per_record" in result.metrics:
        tables.append(record_table(result.metrics))
    return render_page(
        "ecgjax.evaluation",
        "report.html",
        _plots(result),
        result=result,
        tables=tables,
        draws=DRAWS,
    )


def _answer_counts(result: Evaluation) -> Table:
    counts = result.chosen.sum(axis=0)
    return [["Answer", *result.classes], [result.unit.title(), *map(str, counts)]]


def _plots(result: Evaluation) -> Iterator[Plot]:
    if result.metrics:
        has = membership(result.truth, len(result.classes))
        probabilities, chosen = result.probabilities[result.scored], result.chosen[result.scored]
        if not result.multilabel:
            yield (
                "Confusion matrix",
                f"{result.unit.title()}, shaded by their share of the true class.",
                _curves.confusion_figure(np.array(result.metrics["confusion"]), result.classes),
            )
        yield (
            "ROC curves",
            "Each class against the rest.",
            _curves.roc_figure(has, probabilities, result.classes),
        )
        if result.multilabel:
            yield (
                "Precision-recall curves",
                "The area under each is its AUPRC.",
                _curves.precision_figure(has, probabilities, result.classes),
            )
        else:
            yield (
                "Calibration",
                f"Below the diagonal is overconfident. Numbers are the {result.unit} in each bin.",
                _curves.calibration_figure(probabilities[chosen], has[chosen]),
            )
    if logs := {str(run.folder): log for run in result.runs if (log := read_log(run.folder))}:
        yield (
            "Training curves: loss",
            "Pale lines are training, with augmentation and dropout; dots are validation.",
            _curves.training_figure(logs, "loss", "Cross-entropy"),
        )
        yield (
            "Training curves: macro F1",
            "On each run's validation records.",
            _curves.training_figure(logs, "macro_f1", "Macro F1"),
        )
