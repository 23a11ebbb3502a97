"""An operating point is the risk from which a binary outcome is predicted as positive.

It is fixed on the validation records. With `--sensitivity` or `--specificity`, it is the quantile
of the positive or the negative cases' risks that gives new patients that figure on average: the
k-th lowest of n risks stands for the quantile k / (n + 1). Otherwise it maximises Youden's index,
sensitivity + specificity - 1, which does not depend on how rare the outcome is. Of the thresholds
within 0.01 of the best index, the middle one is taken. An ensemble has the mean of its members'.

Sensitivity, specificity, PPV and NPV have Wilson intervals. Their sample size is divided by the
design effect of patients with several records.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax.config._validation import Section
from ecgjax.metrics._ranking import MIN_CASES, counts_above

_MAX_KEPT = 499  # risks of each kind
_ROUNDING = 1e-5  # by which a risk may differ when it is predicted again
_PRIOR_PATIENTS = 3
_Z = 1.959964


class Goal(NamedTuple):
    """What an operating point is chosen for. Without either, it is Youden's index."""

    sensitivity: float | None = None
    specificity: float | None = None

    @property
    def is_set(self) -> bool:
        return self != (None, None)

    def checked(self) -> Self:
        if None not in self:
            raise EcgjaxError("one threshold cannot fix both; give --sensitivity or --specificity")
        for name, value in self._asdict().items():
            if value is not None and not 0 < value < 1:
                raise EcgjaxError(f"--{name} {value:g}: give a share between 0 and 1, such as 0.9")
        return self

    def __str__(self) -> str:
        given = (f"a {name} of {100 * x:g} %" for name, x in self._asdict().items() if x)
        return next(given, "the best Youden index")


YOUDEN = Goal()


class ValidationRisks(Section):
    """The sorted risks of an outcome's positive and negative validation records, or quantiles."""

    positive: list[float]
    negative: list[float]

    @classmethod
    def of(cls, positive: np.ndarray, risk: np.ndarray) -> Self:
        def kept(risks: np.ndarray) -> list[float]:
            if len(risks) > _MAX_KEPT:
                risks = _quantile(risks, np.arange(1, _MAX_KEPT + 1) / (_MAX_KEPT + 1))
            return np.sort(risks).tolist()

        return cls(positive=kept(risk[positive]), negative=kept(risk[~positive]))

    def threshold(self, goal: Goal) -> float:
        """0.5 if validation lacks the cases that the goal needs."""
        positive, negative = np.array(self.positive), np.array(self.negative)
        if not self._cases_for(goal):
            return 0.5
        if goal.sensitivity:
            return _reached_by(positive, goal.sensitivity)
        if goal.specificity:
            return float(np.nextafter(-_reached_by(-negative, goal.specificity), np.inf))
        risks = np.concatenate([positive, negative])
        cuts, hits, false = counts_above(np.arange(len(risks)) < len(positive), risks)
        index = hits / len(positive) - false / len(negative)
        good = np.flatnonzero(index >= index.max() - 0.01)
        return float(cuts[good[len(good) // 2] :][:2].mean())

    def doubt(self, goal: Goal) -> str:
        """Why the threshold may miss its goal, if too few cases fix it."""
        share, cases = goal.sensitivity or goal.specificity or 0, self._cases_for(goal)
        if cases >= max(MIN_CASES, min(round(share / (1 - share)), _MAX_KEPT)):
            return ""
        counts = f"{len(self.positive)} positive and {len(self.negative)} negative records"
        result = "is uncertain" if cases else "is just 0.5"
        return f"validation had {counts}, so the threshold for {goal} {result}"

    def _cases_for(self, goal: Goal) -> int:
        positive, negative = len(self.positive), len(self.negative)
        return (
            positive
            if goal.sensitivity
            else negative
            if goal.specificity
            else min(positive, negative)
        )


def _quantile(values: np.ndarray, share: Any) -> Any:
    return np.quantile(values, share, method="weibull")


def _reached_by(risks: np.ndarray, share: float) -> float:
    """A value that this share of new risks reaches on average, and at least as many of these."""
    in_sample = np.sort(risks)[int((1 - share) * len(risks) + 1e-9)]
    return float(min(_quantile(risks, 1 - share), in_sample - _ROUNDING * abs(in_sample)))


def proportions(
    positive: np.ndarray, called: np.ndarray
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each score of a decision: the cases that it is a share of, and those that are right."""
    among = {"sensitivity": positive, "specificity": ~positive, "ppv": called, "npv": ~called}
    return {name: (cases, cases & (positive == called)) for name, cases in among.items()}


def wilson_interval(right: np.ndarray, patients: np.ndarray) -> list[float] | None:
    """The 95 % interval of the share of cases that are `right`.

    >>> np.round(wilson_interval(np.arange(20) < 18, np.arange(20)), 3).tolist()
    [0.699, 0.972]
    """
    if not len(right):
        return None
    share, sizes = right.mean(), np.bincount(patients)
    effect = (sizes**2).sum() / len(right)  # if a patient's records always agree
    if 0 < share < 1:
        observed = (np.bincount(patients, right - share) ** 2).sum() / (len(right) * right.var())
        rarer = len(set(patients[right == (share < 0.5)]))  # the patients whom that rests on
        effect = np.average([observed, effect], weights=[rarer, _PRIOR_PATIENTS])
    pull = _Z**2 * max(effect, 1) / len(right)
    half = np.sqrt(pull * share * (1 - share) + pull**2 / 4)
    return np.clip((share + pull / 2 + np.array([-half, half])) / (1 + pull), 0, 1).tolist()
