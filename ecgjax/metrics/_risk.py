"""Calibration and net benefit of predicted risks.

The calibration slope is the coefficient of the predicted log odds in a logistic regression of the
outcome: it is 1 if the risks are as spread as they should be, and below 1 if they are too extreme.
The O/E ratio is observed over expected outcomes. Net benefit is Vickers and Elkin's (2006).
"""

import numpy as np
import scipy  # which imports `special` on first use

from ecgjax.metrics._bootstrap import Draws
from ecgjax.metrics._ranking import Areas

_NEWTON_STEPS = 25
_MAX_BINS, _MIN_PER_BIN = 10, 20


class RiskScores:
    """Discrimination and calibration of one binary outcome, for any weights on the cases."""

    def __init__(self, positive: np.ndarray, risk: np.ndarray) -> None:
        self._positive, self._risk, self._areas = positive, risk, Areas(positive, risk)
        log_odds = scipy.special.logit(risk.clip(1e-7, 1 - 1e-7))
        self._spread = log_odds.std()
        self._x = (log_odds - log_odds.mean()) / (self._spread or 1)
        self._fit = self._regress(np.ones((len(risk), 1)), np.zeros((2, 1)))

    def __call__(self, weights: np.ndarray, total: np.ndarray | None = None) -> Draws:
        """`weights` are (case, draw). `total` is their sum before any censoring weights."""
        auc, auprc = self._areas(weights)
        total = weights.sum(axis=0) if total is None else total
        with np.errstate(invalid="ignore", divide="ignore"):
            slope = self._regress(weights, np.nan_to_num(self._fit))[1] / self._spread
            return {
                "auc": auc,
                "auprc": auprc,
                "brier": (self._risk - self._positive) ** 2 @ weights / total,
                "calibration_slope": np.where(np.isnan(auc), np.nan, slope),
                "observed_expected": self._positive @ weights / (self._risk @ weights),
            }

    def _regress(self, weights: np.ndarray, start: np.ndarray) -> np.ndarray:
        """(intercept, slope) for each draw, by damped Newton steps. NaN where it does not
        converge, as when the risks separate the outcomes perfectly."""
        x, fit = self._x, start + np.zeros(weights.shape[1])
        for _ in range(_NEWTON_STEPS):
            fitted = scipy.special.expit(fit[0] + x[:, None] * fit[1])
            errors, variances = weights * (self._positive[:, None] - fitted), weights * fitted
            variances *= 1 - fitted
            (g0, g1), (a, b, c) = (errors.sum(0), x @ errors), (x**n @ variances for n in range(3))
            with np.errstate(invalid="ignore", divide="ignore"):
                step = np.array([c * g0 - b * g1, a * g1 - b * g0]) / (a * c - b * b)
                size = abs(step).max(axis=0)
                fit = fit + step / np.maximum(size / 2, 1)
            if not (size > 1e-5).any():
                break
        return np.where(size <= 1e-5, fit, np.nan)


def calibration_curve(positive: np.ndarray, risk: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A row for each tenth of the risks: the cases, their mean risk and the observed share."""
    count = min(max(len(risk) // _MIN_PER_BIN, 2), _MAX_BINS)
    bins = np.quantile(risk, np.arange(1, count) / count).searchsorted(risk)
    return np.array(
        [
            (inside.sum(), risk[inside].mean(), np.average(positive[inside], None, weights[inside]))
            for inside in (bins == index for index in range(count))
            if weights[inside].any()
        ]
    ).reshape(-1, 3)


def net_benefit(
    positive: np.ndarray, risk: np.ndarray, weights: np.ndarray, thresholds: np.ndarray
) -> np.ndarray:
    """True positives for each case, less false ones weighed by the odds of each threshold.

    >>> net_benefit(np.array([1, 0, 0, 0]), np.array([0.9, 0.6, 0.1, 0.1]), np.ones(4), np.r_[0.2])
    array([0.1875])
    """
    treated = risk >= thresholds[:, None]
    hits, false = treated @ (weights * positive), treated @ (weights * (1 - positive))
    return (hits - false * thresholds / (1 - thresholds)) / len(risk)
