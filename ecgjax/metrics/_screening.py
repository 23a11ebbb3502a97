"""Screening metrics for normal against abnormal, as in Jin and Dong (2015).

Their ROC curve has *normal* as the positive class: TPR is the share of normal records that are
cleared, FPR the share of abnormal ones, and NPV the share of cleared records that are normal.
"""

from collections.abc import Sequence

import numpy as np

from ecgjax.metrics._classification import Scores, ratio
from ecgjax.metrics._operating_point import proportions, wilson_interval
from ecgjax.metrics._ranking import areas, counts_above

_AT_FPR = (0.01, 0.05, 0.10)
_AT_NPV = (0.95, 0.90)
_NORMAL_NAMES = {"normal", "norm", "healthy", "control", "negative", "no", "none", "false", "0"}


def normal_class(names: Sequence[str]) -> int:
    """The index of the normal class of two: the one with such a name, or else the first."""
    return int(names[1].casefold() in _NORMAL_NAMES and names[0].casefold() not in _NORMAL_NAMES)


def screening(
    normal: np.ndarray,
    cleared: np.ndarray,
    probability: np.ndarray,
    patients: np.ndarray | None = None,
) -> Scores:
    """Screening metrics, from each record's truth, prediction and probability of being normal."""
    shares = proportions(~normal, ~cleared)
    patients = np.arange(len(normal)) if patients is None else patients
    both = 0 < normal.sum() < len(normal)
    return {
        **{key: ratio(right.sum(), cases.sum()) for key, (cases, right) in shares.items()},
        "intervals": {
            key: wilson_interval(right[of], patients[of]) for key, (of, right) in shares.items()
        },
        "accuracy": float(np.mean(normal == cleared)),
        "auc": areas(normal, probability)[0],
        "operating_points": _operating_points(normal, probability) if both else [],
    }


def _operating_points(normal: np.ndarray, probability: np.ndarray) -> list[Scores]:
    """For each FPR or NPV bound, the threshold within it that clears the most normal records.
    Nothing is interpolated, so the values are None if no threshold meets a bound."""
    cuts, right, wrong = counts_above(normal, probability)
    fpr, tpr = wrong / wrong[-1], right / right[-1]
    curve = {"tpr": tpr, "fpr": fpr, "npv": right / (right + wrong), "threshold": cuts}
    bounds = [("fpr", bound, fpr <= bound) for bound in _AT_FPR]
    bounds += [("npv", bound, curve["npv"] >= bound) for bound in _AT_NPV]
    points = []
    for name, bound, within in bounds:
        best = np.where(within, tpr, -1).argmax()
        values = {
            key: float(column[best]) if within.any() else None for key, column in curve.items()
        }
        points.append({"at": name, "bound": bound, **values})
    return points
