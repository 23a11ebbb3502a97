"""Calibration makes a record's probabilities as sure as the answers are right.

It is fitted on the validation records, and acts after the mean over slices and members. It keeps
the probabilities' order, so it changes no answer.

With one class for each record, it is a temperature, fitted by likelihood. A log-normal prior holds
that near 1 where validation has few mistakes to learn from. With several classes it is Platt
scaling, with one slope and a shift for each class. Classes with fewer than ten cases share one
shift. An ensemble takes the mean of its members' calibrations, since cross-validated members share
no validation record.
"""

from collections.abc import Sequence
from typing import Annotated, Self

import numpy as np
import scipy  # which imports `optimize` on first use
from pydantic import Field

from ecgjax.config._validation import Section
from ecgjax.metrics._ranking import ENOUGH_CASES

_TEMPERATURES = (0.1, 20.0)
_PRIOR = 0.25  # the log temperature's standard deviation, by cross-validation on validation parts
_TINY = 1e-30
_SATURATED = 1e-7  # a float32 sigmoid comes no closer to 1


class Calibration(Section):
    """softmax(log p / temperature), or if multi-label, sigmoid(logit p / temperature + shift)."""

    temperature: Annotated[float, Field(gt=0)]
    shifts: list[float] = Field(default_factory=list)  # hosts cannot exchange a tuple

    def __call__(self, probabilities: np.ndarray) -> np.ndarray:
        """
        >>> Calibration(temperature=2)(np.array([0.9, 0.1])).round(6).tolist()
        [0.75, 0.25]
        """
        if self.shifts:
            return scipy.special.expit(_log_odds(probabilities) / self.temperature + self.shifts)
        return scipy.special.softmax(np.log(probabilities.clip(_TINY)) / self.temperature, axis=-1)

    def undo(self, calibrated: float) -> np.ndarray:
        """For each class of a multi-label task, the raw probability that becomes this one."""
        log_odds = scipy.special.logit(calibrated) - np.array(self.shifts)
        return scipy.special.expit(self.temperature * log_odds)

    @classmethod
    def pooled(cls, members: Sequence[Self]) -> Self:
        """An ensemble's. Its members may have no validation record that none was trained on."""
        temperature = np.exp(np.mean([np.log(member.temperature) for member in members]))
        shifts = np.mean([member.shifts for member in members], axis=0)
        return cls(temperature=float(temperature), shifts=shifts.tolist())


def fit_temperature(probabilities: np.ndarray, has: np.ndarray) -> Calibration:
    """By likelihood. Few records have few mistakes to learn from, and then little changes."""

    def loss(log_temperature: float) -> float:
        calibrated = Calibration(temperature=np.exp(log_temperature))(probabilities)
        likelihood = (calibrated * has).sum(axis=1).clip(_TINY)
        return float((log_temperature / _PRIOR) ** 2 / 2 - np.log(likelihood).sum())

    found = scipy.optimize.minimize_scalar(loss, bounds=np.log(_TEMPERATURES), method="bounded")
    return Calibration(temperature=round(float(np.exp(found.x)), 4))


def fit_platt(probabilities: np.ndarray, has: np.ndarray) -> Calibration:
    """Platt scaling with one slope. Rare classes share one shift, so none follows a few cases."""
    known, log_odds = ~np.isnan(probabilities), np.nan_to_num(_log_odds(probabilities))
    positives, negatives = has.sum(axis=0), (~has & known).sum(axis=0)
    is_rare = np.minimum(positives, negatives) < ENOUGH_CASES
    _, owner = np.unique(np.where(is_rare, -1, np.arange(len(is_rare))), return_inverse=True)

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        slope, shifts = np.exp(values[0]), values[1:]
        logits = log_odds * slope + shifts[owner]
        errors = (scipy.special.expit(logits) - has) * known
        prior = ((values[0] / _PRIOR) ** 2 + shifts @ shifts) / 2
        by_slope = (errors * log_odds).sum() * slope + values[0] / _PRIOR**2
        by_shifts = np.bincount(owner, errors.sum(axis=0)) + shifts
        total = ((np.logaddexp(0, logits) - has * logits) * known).sum() + prior
        return total, np.append(by_slope, by_shifts)

    bounds = [tuple(-np.log(_TEMPERATURES[::-1])), *[(None, None)] * (owner.max() + 1)]
    found = scipy.optimize.minimize(loss, np.zeros(len(bounds)), jac=True, bounds=bounds).x
    temperature, shifts = float(np.exp(-found[0])), found[1:][owner]
    return Calibration(temperature=round(temperature, 4), shifts=shifts.round(4).tolist())


def _log_odds(probabilities: np.ndarray) -> np.ndarray:
    return scipy.special.logit(probabilities.clip(_SATURATED, 1 - _SATURATED))
