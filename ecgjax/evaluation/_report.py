"""report.html: one file, with no script and nothing fetched."""

import base64
import io
import warnings
from collections.abc import Iterator
from typing import Any

import jinja2
import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from ecgjax._version import __version__
from ecgjax.evaluation import _figures
from ecgjax.evaluation._bootstrap import DRAWS
from ecgjax.evaluation._evaluate import Evaluation
from ecgjax.evaluation._metrics import membership
from ecgjax.evaluation._tables import Table, score_tables
from ecgjax.training._log import read_log

# Names stay text: no maths between dollars, and the browser's fonts draw any script.
_STYLE: Any = {"text.parse_math": False, "svg.fonttype": "none", "svg.hashsalt": "ecgjax"}


def render_report(result: Evaluation) -> str:
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figures = [(title, text, _data_uri(figure)) for title, text, figure in _plots(result)]
    loader = jinja2.PackageLoader("ecgjax.evaluation", "templates")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined
    )
    return environment.get_template("report.html").render(
        result=result,
        tables=score_tables(result.metrics) if result.metrics else [_answer_counts(result)],
        figures=figures,
        draws=DRAWS,
        version=__version__,
    )


def _answer_counts(result: Evaluation) -> Table:
    counts = np.bincount(result.predicted, minlength=len(result.classes))
    return [["Answer", *result.classes], ["Records", *map(str, counts)]]


def _plots(result: Evaluation) -> Iterator[tuple[str, str, Figure]]:
    if result.metrics:
        rows = [row for row, classes in enumerate(result.truth) if classes]
        has = membership(result.truth, len(result.classes))
        answered = rows, result.predicted[rows]
        yield (
            "Confusion matrix",
            "Records, shaded by their share of the true class.",
            _figures.confusion_figure(np.array(result.metrics["confusion"]), result.classes),
        )
        yield (
            "ROC curves",
            "Each class against the rest.",
            _figures.roc_figure(has[rows], result.probabilities[rows], result.classes),
        )
        yield (
            "Calibration",
            "Below the diagonal is overconfident. Numbers are the records in each bin.",
            _figures.calibration_figure(result.probabilities[answered], has[answered]),
        )
    if logs := {str(run.folder): log for run in result.runs if (log := read_log(run.folder))}:
        yield (
            "Training curves: loss",
            "Pale lines are training, with augmentation and dropout; dots are validation.",
            _figures.training_figure(logs, "loss", "Cross-entropy"),
        )
        yield (
            "Training curves: macro F1",
            "On each run's validation records.",
            _figures.training_figure(logs, "macro_f1", "Macro F1"),
        )


def _data_uri(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
