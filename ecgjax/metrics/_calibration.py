"""Calibration makes the predicted probabilities match how often the predictions are correct.

It is fitted on the validation records, and applied after the mean over slices and members. It
preserves the probabilities' order, so it changes no predicted label.

A single-label task uses temperature scaling, fitted by maximum likelihood. A log-normal prior keeps
the temperature near 1 when validation has few errors to learn from. A multi-label task uses Platt
scaling, with one shared slope and a shift for each class. Classes with fewer than ten cases share
one shift. An ensemble averages its members' calibrations, since cross-validated members share no
validation record.
"""

from collections.abc import Sequence
from typing import Annotated, Self

import numpy as np
import scipy  # which imports `optimize` on first use
from pydantic import Field

from ecgjax.config._validation import Section
from ecgjax.metrics._ranking import MIN_CASES

_TEMPERATURES = (0.1, 20.0)
_PRIOR_SD = 0.25  # of the log temperature, chosen by cross-validation on validation splits
_TINY = 1e-30
_SATURATED = 1e-7  # a float32 sigmoid comes no closer to 1


class Calibration(Section):
    """softmax(log p / temperature), or if multi-label, sigmoid(logit p / temperature + shift)."""

    temperature: Annotated[float, Field(gt=0)]
    shifts: list[float] = Field(default_factory=list)  # a tuple cannot be sent between hosts

    def __call__(self, probabilities: np.ndarray) -> np.ndarray:
        """
        >>> Calibration(temperature=2)(np.array([0.9, 0.1])).round(6).tolist()
        [0.75, 0.25]
        """
        if self.shifts:
            return scipy.special.expit(_log_odds(probabilities) / self.temperature + self.shifts)
        return scipy.special.softmax(np.log(probabilities.clip(_TINY)) / self.temperature, axis=-1)

    def undo(self, calibrated: float) -> np.ndarray:
        """Invert a multi-label calibration: each class's raw probability for `calibrated`."""
        log_odds = scipy.special.logit(calibrated) - np.array(self.shifts)
        return scipy.special.expit(self.temperature * log_odds)

    @classmethod
    def pooled(cls, members: Sequence[Self]) -> Self:
        """Average the members' calibrations, as no record may be held out from all of them."""
        temperature = np.exp(np.mean([np.log(member.temperature) for member in members]))
        shifts = np.mean([member.shifts for member in members], axis=0)
        return cls(temperature=float(temperature), shifts=shifts.tolist())


def fit_temperature(probabilities: np.ndarray, has: np.ndarray) -> Calibration:
    """Temperature scaling by likelihood. With few errors, the prior keeps the result near 1."""

    def loss(log_temperature: float) -> float:
        calibrated = Calibration(temperature=np.exp(log_temperature))(probabilities)
        likelihood = (calibrated * has).sum(axis=1).clip(_TINY)
        return float((log_temperature / _PRIOR_SD) ** 2 / 2 - np.log(likelihood).sum())

    fit = scipy.optimize.minimize_scalar(loss, bounds=np.log(_TEMPERATURES), method="bounded")
    return Calibration(temperature=round(float(np.exp(fit.x)), 4))


def fit_platt(probabilities: np.ndarray, has: np.ndarray) -> Calibration:
    """Platt scaling with one slope. Rare classes share one shift, so as not to overfit."""
    known, log_odds = ~np.isnan(probabilities), np.nan_to_num(_log_odds(probabilities))
    positives, negatives = has.sum(axis=0), (~has & known).sum(axis=0)
    is_rare = np.minimum(positives, negatives) < MIN_CASES
    _, shift_of = np.unique(np.where(is_rare, -1, np.arange(len(is_rare))), return_inverse=True)

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        slope, shifts = np.exp(values[0]), values[1:]
        logits = log_odds * slope + shifts[shift_of]
        errors = (scipy.special.expit(logits) - has) * known
        prior = ((values[0] / _PRIOR_SD) ** 2 + shifts @ shifts) / 2
        by_slope = (errors * log_odds).sum() * slope + values[0] / _PRIOR_SD**2
        by_shifts = np.bincount(shift_of, errors.sum(axis=0)) + shifts
        total = ((np.logaddexp(0, logits) - has * logits) * known).sum() + prior
        return total, np.append(by_slope, by_shifts)

    bounds = [tuple(-np.log(_TEMPERATURES[::-1])), *[(None, None)] * (shift_of.max() + 1)]
    fit = scipy.optimize.minimize(loss, np.zeros(len(bounds)), jac=True, bounds=bounds).x
    temperature, shifts = float(np.exp(-fit[0])), fit[1:][shift_of]
    return Calibration(temperature=round(temperature, 4), shifts=shifts.round(4).tolist())


def _log_odds(probabilities: np.ndarray) -> np.ndarray:
    return scipy.special.logit(probabilities.clip(_SATURATED, 1 - _SATURATED))
