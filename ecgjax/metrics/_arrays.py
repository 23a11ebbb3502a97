"""The public classification metrics, which validate their input arrays."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ecgjax._errors import EcgjaxError
from ecgjax.metrics import _thresholds
from ecgjax.metrics._bootstrap import draw, interval
from ecgjax.metrics._calibration import fit_platt
from ecgjax.metrics._classification import score, score_multilabel
from ecgjax.metrics._ranking import areas


def as_membership(truth: ArrayLike, scores: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Convert the truth to a boolean mask and the scores to floats, both (record, class).

    The truth may be class indices, and one class a vector. Where the truth is NaN, so is the score.
    """
    has, values = np.asarray(truth), np.asarray(scores, float)
    if has.ndim == 1 and values.ndim == 2:
        if not np.isin(has, range(values.shape[1])).all():
            raise EcgjaxError(f"truth must be class numbers from 0 to {values.shape[1] - 1}")
        has = has[:, None] == np.arange(values.shape[1])
    if has.shape != values.shape or not values.size or values.ndim not in (1, 2):
        raise EcgjaxError(
            f"truth has shape {has.shape} and the scores {values.shape}; give both a row for "
            "each record"
        )
    unknown = has != has
    if not (np.isin(has, (0, 1)) | unknown).all() or not np.isfinite(values).all():
        raise EcgjaxError("truth must be 0, 1 or NaN for unknown, and the scores finite")
    return (has == 1).reshape(len(has), -1), np.where(unknown, np.nan, values).reshape(len(has), -1)


def class_names(classes: Sequence[str] | None, count: int) -> list[str]:
    names = [str(name) for name in (range(count) if classes is None else classes)]
    if len(set(names)) != count or len(names) != count:
        raise EcgjaxError(f"there are {count} columns; give as many different names")
    return names


def _macro(truth: ArrayLike, scores: ArrayLike, which: int) -> float:
    each = map(areas, *(x.T for x in as_membership(truth, scores)))
    defined = [value for pair in each if (value := pair[which]) is not None]
    return float(np.mean(defined)) if defined else float("nan")


def auc(truth: ArrayLike, scores: ArrayLike) -> float:
    """The area under the ROC curve, or for `(record, class)` scores, its mean over the classes.

    A truth of NaN is unknown, and is left out. So are classes that every record has, or none has.
    The result is NaN if every class is left out.

    Examples:
        >>> auc([0, 0, 1, 1], [0.1, 0.6, 0.4, 0.9])
        0.75
    """
    return _macro(truth, scores, 0)


def average_precision(truth: ArrayLike, scores: ArrayLike) -> float:
    """The area under the precision-recall curve (AUPRC). The arguments are as for `auc`.

    Examples:
        >>> round(average_precision([0, 0, 1, 1], [0.1, 0.6, 0.4, 0.9]), 3)
        0.833
    """
    return _macro(truth, scores, 1)


def classification_scores(
    truth: ArrayLike, probabilities: ArrayLike, classes: Sequence[str] | None = None
) -> dict[str, Any]:
    """The scores in `metrics.json`, where each record's prediction is its likeliest class.

    Args:
        truth: each record's class number.
        probabilities: `(record, class)`.
        classes: names for the keys of `per_class`.

    Examples:
        >>> classification_scores([0, 1], [[0.9, 0.1], [0.6, 0.4]])["accuracy"]
        0.5
    """
    labels, values = as_membership(truth, probabilities)
    if values.shape[1] < 2 or not labels.any(axis=1).all() or np.isnan(values).any():
        raise EcgjaxError("give two or more columns of probabilities, and each record a class")
    indices = [tuple(np.flatnonzero(row).tolist()) for row in labels]
    return score(indices, values.argmax(axis=1), values, class_names(classes, values.shape[1]))


def multilabel_scores(
    truth: ArrayLike,
    probabilities: ArrayLike,
    thresholds: ArrayLike = 0.5,
    classes: Sequence[str] | None = None,
) -> dict[str, Any]:
    """The scores in `metrics.json`, where every class that reaches its threshold is predicted.

    Args:
        truth: `(record, class)`, 0 or 1, or NaN where it is unknown.
        probabilities: `(record, class)`.
        thresholds: one for all classes, or one for each. Tune them on other records.
        classes: names for the keys of `per_class`.

    Examples:
        >>> multilabel_scores([[1, 1], [0, 1]], [[0.9, 0.2], [0.1, 0.7]])["micro_f1"]
        0.8
    """
    labels, values = as_membership(truth, probabilities)
    chosen = values >= np.asarray(thresholds)
    return score_multilabel(labels, chosen, values, class_names(classes, values.shape[1]))


def tune_thresholds(truth: ArrayLike, probabilities: ArrayLike) -> np.ndarray:
    """Each class's threshold, as training tunes it on validation records.

    The threshold gives nearly the best F1. Classes with too few cases share a threshold on their
    calibrated probabilities, which is 0.5 if even together they have too few.

    Examples:
        >>> tune_thresholds(np.arange(40) >= 20, np.arange(40) / 64).round(2).tolist()
        [0.3]
    """
    labels, values = as_membership(truth, probabilities)
    return np.array(_thresholds.tune_thresholds(labels, values, fit_platt(values, labels)))


def bootstrap_interval(
    metric: Callable[..., float], *arrays: ArrayLike, patients: ArrayLike | None = None
) -> tuple[float, float]:
    """The 95 % bootstrap interval of `metric(*arrays)`, from 1,000 resamples of the patients.

    Args:
        metric: any function of the arrays. Draws in which it is NaN are left out.
        *arrays: each has a row for every record.
        patients: each record's patient. By default, every record is a different patient.

    Examples:
        >>> low, high = bootstrap_interval(np.mean, np.arange(100) % 2)
        >>> 0.38 < low < 0.5 < high < 0.62
        True
    """
    given = [np.asarray(array) for array in arrays]
    owners = np.arange(len(given[0])) if patients is None else np.asarray(patients)
    if any(len(array) != len(owners) for array in given) or not len(owners):
        raise EcgjaxError("the arrays and patients must have one row for each record")

    def each(weights: np.ndarray) -> dict[str, np.ndarray]:
        picks = (np.arange(len(owners)).repeat(counts) for counts in weights.astype(int))
        return {"": np.array([metric(*(array[rows] for array in given)) for rows in picks], float)}

    low, high = interval(draw(each, np.unique(owners, return_inverse=True)[1])[""]) or [np.nan] * 2
    return low, high
