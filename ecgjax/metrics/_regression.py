"""Regression metrics, with Bland-Altman limits of agreement."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ecgjax._errors import EcgjaxError
from ecgjax.metrics._bootstrap import Draws, draw, interval

_LIMITS_SD = 1.96  # standard deviations, within which 95 % of normal errors lie


def regression_scores(
    truth: ArrayLike, predicted: ArrayLike, patients: ArrayLike | None = None
) -> dict[str, Any]:
    """`mae`, `rmse`, Pearson's `r`, the mean error as `bias`, and the `limits` of agreement.

    `intervals` has the 95 % interval of the first four, from draws of `patients`, or else of
    records. Records whose truth is NaN are left out, and a metric that is undefined is None.

    Examples:
        >>> regression_scores([50, 60, 70], [52, 58, 72])["mae"]
        2.0
    """
    actual, pred, known = as_pairs(truth, predicted)
    owners = np.arange(len(known)) if patients is None else np.asarray(patients)
    if owners.shape != known.shape:
        raise EcgjaxError("patients must have one entry for each record")
    draws = draw(partial(weighted, actual, pred), np.unique(owners[known], return_inverse=True)[1])
    scores, limits = point_scores(actual, pred), limits_of_agreement(pred - actual)
    intervals = {name: interval(values) for name, values in draws.items()}
    return {"n": len(actual), **scores, "limits": limits, "intervals": intervals}


def limits_of_agreement(errors: np.ndarray) -> list[float] | None:
    if len(errors) < 2:
        return None
    return [float(errors.mean() + sign * _LIMITS_SD * errors.std(ddof=1)) for sign in (-1, 1)]


def as_pairs(truth: ArrayLike, predicted: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The validated truth and predictions where the truth is known, and that mask."""
    actual, estimate = np.asarray(truth, float), np.asarray(predicted, float)
    actual, estimate = (x[:, 0] if x.shape[1:] == (1,) else x for x in (actual, estimate))
    if actual.ndim != 1 or actual.shape != estimate.shape:
        raise EcgjaxError(
            f"truth has shape {actual.shape} and the predictions {estimate.shape}; give one number "
            "for each record in both"
        )
    known = np.isfinite(actual)
    if not known.any() or not np.isfinite(estimate).all():
        raise EcgjaxError("give some known truth, and finite predictions")
    return actual[known], estimate[known], known


def point_scores(actual: np.ndarray, predicted: np.ndarray) -> dict[str, float | None]:
    scores = weighted(actual, predicted, np.ones((1, len(actual))))
    return {name: float(x[0]) if np.isfinite(x[0]) else None for name, x in scores.items()}


def weighted(actual: np.ndarray, predicted: np.ndarray, weights: np.ndarray) -> Draws:
    """MAE, RMSE, Pearson's r and bias for (draw, record) bootstrap `weights`."""

    def mean(values: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):  # a draw may have none of the known cases
            return (weights * values).sum(axis=1) / weights.sum(axis=1)

    errors = predicted - actual
    x, y = (v - v[0] - mean(v - v[0])[:, None] for v in (actual, predicted))
    with np.errstate(invalid="ignore", divide="ignore"):
        r = mean(x * y) / np.sqrt(mean(x * x) * mean(y * y))
    return {"mae": mean(abs(errors)), "rmse": mean(errors**2) ** 0.5, "r": r, "bias": mean(errors)}
