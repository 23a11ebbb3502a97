"""Making a record's probabilities as sure as the answers are right, on validation records.

It keeps their order, so it changes no answer. It acts after the mean over slices and members.
"""

from collections.abc import Sequence
from typing import Annotated, Self

import numpy as np
from pydantic import Field
from scipy import optimize, special

from ecgjax.config._schema import Section
from ecgjax.data._classes import Classes, membership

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
            return special.expit(_log_odds(probabilities) / self.temperature + self.shifts)
        return special.softmax(np.log(probabilities.clip(_TINY)) / self.temperature, axis=-1)

    @classmethod
    def pooled(cls, members: Sequence[Self]) -> Self:
        """An ensemble's. Its members may have no validation record that none was trained on."""
        temperature = np.exp(np.mean([np.log(member.temperature) for member in members]))
        shifts = np.mean([member.shifts for member in members], axis=0)
        return cls(temperature=float(temperature), shifts=shifts.tolist())


def fit_calibration(
    probabilities: np.ndarray, truth: Sequence[Classes], multilabel: bool
) -> Calibration:
    """By likelihood. Few records have few mistakes to learn from, and then little changes."""
    has = membership(truth, probabilities.shape[1])
    if multilabel:
        return _fit_each_class(_log_odds(probabilities), has)

    def loss(log_temperature: float) -> float:
        calibrated = Calibration(temperature=np.exp(log_temperature))(probabilities)
        likelihood = (calibrated * has).sum(axis=1).clip(_TINY)
        return float((log_temperature / _PRIOR) ** 2 / 2 - np.log(likelihood).sum())

    found = optimize.minimize_scalar(loss, bounds=np.log(_TEMPERATURES), method="bounded")
    return Calibration(temperature=round(float(np.exp(found.x)), 4))


def _fit_each_class(log_odds: np.ndarray, has: np.ndarray) -> Calibration:
    """Platt scaling with one slope. A unit normal prior holds the shift of a rare class."""
    positives, negatives = has.sum(axis=0), (~has).sum(axis=0)
    targets = np.where(has, (positives + 1) / (positives + 2), 1 / (negatives + 2))

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        logits, shifts = log_odds * values[0] + values[1:], values[1:]
        errors = special.expit(logits) - targets
        total = (np.logaddexp(0, logits) - targets * logits).sum() + np.square(shifts).sum() / 2
        return total, np.array([(errors * log_odds).sum(), *errors.sum(axis=0) + shifts])

    bounds = [(1 / _TEMPERATURES[1], 1 / _TEMPERATURES[0]), *[(None, None)] * has.shape[1]]
    slope, *shifts = optimize.minimize(loss, np.eye(len(bounds))[0], jac=True, bounds=bounds).x
    return Calibration(temperature=round(1 / slope, 4), shifts=np.round(shifts, 4).tolist())


def _log_odds(probabilities: np.ndarray) -> np.ndarray:
    return special.logit(probabilities.clip(_SATURATED, 1 - _SATURATED))
