"""An outcome study's `metrics.json` has these keys for each target, under `targets.NAME`.

- `kind` is the target's, `n` counts the records whose outcome is known, and `patients` theirs.
- A binary target has `positives`, `auc`, `auprc`, `brier`, `calibration_slope` and
  `observed_expected`. At its `threshold` it has `sensitivity`, `specificity`, `ppv` and `npv`.
- A class target has `classes`, the macro `auc` and `auprc`, `accuracy`, `macro_f1` and `per_class`.
- A number has `mae`, `rmse`, `r` and `bias`.
- An event has `horizons`, `events` and `c_index`. `at.H` has a binary target's scores by horizon H,
  without a threshold.
- `intervals`, beside any scores, has [low, high] for each.
- With covariates, `baseline` has the scores of the covariates alone. `gain` has the model's scores
  less the baseline's, with paired intervals.
- `subgroups.COLUMN.GROUP` has each group's scores, and in a cross-validation `subgroups.fold` each
  fold's.

An AUC, an AUPRC and a C-index have the normal interval of their logit, with the standard error of
the bootstrap draws of patients. It covers better than the draws' percentiles when cases are few.
"""

from collections.abc import Mapping

import numpy as np
import scipy  # which imports `special` on first use

from ecgjax.evaluation.cohort._targets import BASELINE, Columns, Target, select
from ecgjax.metrics._bootstrap import Draws, draw, interval
from ecgjax.metrics._classification import Scores
from ecgjax.metrics._operating_point import wilson_interval

_BY_LOGIT = ("auc", "auprc", "c_index")
_MIN_DEFINED = 0.9  # of the draws, for a calibration slope to have an interval


def score_target(
    target: Target, columns: Columns, patients: np.ndarray, with_baseline: bool
) -> Scores:
    """The scores of the cases whose truth is known."""
    known = target.is_known(columns)
    columns, patients = select(columns, known), np.unique(patients[known], return_inverse=True)[1]
    scores: Scores = {"n": len(patients), "patients": len(set(patients))}
    if not known.any():
        return (
            scores | dict.fromkeys(target.HEADLINE) | {"intervals": dict.fromkeys(target.HEADLINE)}
        )
    model = target.scorer(columns)
    baseline = target.scorer(columns, BASELINE) if with_baseline else None

    def figures(weights: np.ndarray) -> Draws:
        each = model(weights)
        for path, x in (baseline(weights) if baseline else {}).items():
            each["baseline", *path] = x
            if path[-1] in (*target.HEADLINE, "auc", "brier"):
                each["gain", *path] = each[path] - x
        return each

    scores |= target.counts(columns)
    draws = draw(figures, patients)
    for path, (value,) in figures(np.ones((1, len(patients)))).items():
        table = scores
        for name in path[:-1]:
            table = table.setdefault(name, {})
        table[path[-1]] = float(value) if np.isfinite(value) else None
        table.setdefault("intervals", {})[path[-1]] = _interval(
            path, value, draws[path], fewest_cases(table if "n" in table else scores)
        )
    for key, (cases, right) in target.shares(columns).items():
        scores["intervals"][key] = wilson_interval(right[cases], patients[cases])
    return scores


def fewest_cases(scores: Scores) -> int:
    """The number of a target's events, or of the cases of its rarest value."""
    if "positives" in scores:
        return min(scores["positives"], scores["n"] - scores["positives"])
    if "per_class" in scores:
        return min(x["n"] for x in scores["per_class"].values() if x["n"])
    return scores["events" if "events" in scores else "n"]


def _interval(
    path: tuple[str, ...], value: float, draws: np.ndarray, cases: int
) -> list[float] | None:
    is_defined = np.isfinite(draws)
    if not (np.isfinite(value) and is_defined.any()):
        return None
    if path[-1] == "calibration_slope" and is_defined.mean() < _MIN_DEFINED:
        return None
    if path[0] == "gain" or path[-1] not in _BY_LOGIT:
        return interval(draws)
    if not 1e-9 < value < 1 - 1e-9:  # every draw is the same, so count each case as one trial
        bound = 0.025 ** (1 / cases)
        return [min(bound, value), 1.0] if value > 0.5 else [0.0, 1 - bound]
    half = 1.96 * draws[is_defined].std() / (value * (1 - value))
    return scipy.special.expit(scipy.special.logit(value) + np.array([-half, half])).tolist()


def score_subgroups(
    target: Target, columns: Columns, patients: np.ndarray, groups: Mapping[str, np.ndarray]
) -> Scores:
    """`groups` has the rows of each."""
    return {
        label: score_target(target, select(columns, rows), patients[rows], with_baseline=False)
        for label, rows in groups.items()
    }
