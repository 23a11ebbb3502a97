"""The public figures of records and of classification."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ecgjax._errors import EcgjaxError
from ecgjax.io._record import Record
from ecgjax.metrics._arrays import as_membership, class_names
from ecgjax.plot._attribution import Attributed, draw_explanation
from ecgjax.plot._curves import confusion_figure, precision_figure, roc_figure
from ecgjax.plot._figure import Figure
from ecgjax.plot._sheet import draw_sheet


def ecg(record: Record) -> Figure:
    """A record's first ten seconds on ECG paper, above its spectrum.

    Examples:
        >>> figure = ecg(Record(np.sin(np.arange(2000) / 20)[:, None], 200, ["II"]))
    """
    return draw_sheet(record)


def explanation(explanation: Attributed, title: str = "") -> Figure:
    """The attribution from `Predictor.explain`, in blue behind the leads.

    Examples:
        >>> import ecgjax
        >>> record = Record(np.sin(np.arange(2000) / 20)[:, None], 200, ["II"])
        >>> figure = explanation(ecgjax.load("ptbxl").explain(record, "AFIB"))
    """
    return draw_explanation(explanation, title or explanation.target)


def roc(truth: ArrayLike, scores: ArrayLike, classes: Sequence[str] | None = None) -> Figure:
    """Each class's ROC curve. The arguments are as for `ecgjax.metrics.auc`.

    Examples:
        >>> figure = roc([0, 0, 1, 1], [0.1, 0.6, 0.4, 0.9], ["AF"])
    """
    has, values = as_membership(truth, scores)
    return roc_figure(has, values, class_names(classes, has.shape[1]))


def precision_recall(
    truth: ArrayLike, scores: ArrayLike, classes: Sequence[str] | None = None
) -> Figure:
    """Each class's precision against its sensitivity.

    Examples:
        >>> figure = precision_recall([0, 0, 1, 1], [0.1, 0.6, 0.4, 0.9], ["AF"])
    """
    has, values = as_membership(truth, scores)
    return precision_figure(has, values, class_names(classes, has.shape[1]))


def confusion_matrix(counts: ArrayLike, classes: Sequence[str] | None = None) -> Figure:
    """A confusion matrix of `(true, predicted)` counts, such as a result's `confusion`.

    Examples:
        >>> figure = confusion_matrix([[8, 2], [1, 9]], ["normal", "AF"])
    """
    table = np.asarray(counts)
    if table.ndim != 2 or table.shape[0] != table.shape[1]:
        raise EcgjaxError(f"the counts have shape {table.shape}; give a square table")
    return confusion_figure(table, class_names(classes, len(table)))
