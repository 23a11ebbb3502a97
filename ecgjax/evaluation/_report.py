"""The report.html of a classifier's evaluation."""

from collections.abc import Iterator

import numpy as np

from ecgjax.data._classes import membership
from ecgjax.evaluation.scoring._evaluation import Evaluation
from ecgjax.evaluation.scoring._tables import Table, matching_table, record_table, score_tables
from ecgjax.metrics._bootstrap import DRAWS
from ecgjax.plot import _curves
from ecgjax.plot._page import Plot, render_page
from ecgjax.runs._log import read_log


def render_report(result: Evaluation) -> str:
    tables = score_tables(result.metrics) if result.metrics else [_prediction_counts(result)]
    if result.metrics and "per_record" in result.metrics:
        tables.append(record_table(result.metrics))
    matching = (result.metrics or {}).get("matching", result.origin.matching)
    return render_page(
        "ecgjax.evaluation",
        "report.html",
        _plots(result),
        result=result,
        tables=tables,
        matching=matching and matching_table(matching, 10**6),
        draws=DRAWS,
    )


def _prediction_counts(result: Evaluation) -> Table:
    counts = result.predictions.answers.chosen.sum(axis=0)
    return [["Prediction", *result.classes], [result.unit.title(), *map(str, counts)]]


def _plots(result: Evaluation) -> Iterator[Plot]:
    if result.metrics:
        scored = result.predictions.scored()
        positive = membership(list(scored.truth.values()), len(result.classes))
        probabilities, chosen = scored.answers
        if not result.multilabel:
            yield (
                "Confusion matrix",
                f"{result.unit.title()}, shaded by their share of the true class.",
                _curves.confusion_figure(np.array(result.metrics["confusion"]), result.classes),
            )
        yield (
            "ROC curves",
            "Each class against the rest.",
            _curves.roc_figure(positive, probabilities, result.classes),
        )
        if result.multilabel:
            yield (
                "Precision-recall curves",
                "The area under each is its AUPRC.",
                _curves.precision_figure(positive, probabilities, result.classes),
            )
        else:
            yield (
                "Calibration",
                f"Below the diagonal is overconfident. Numbers are the {result.unit} in each bin.",
                _curves.calibration_figure(probabilities[chosen], positive[chosen]),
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
