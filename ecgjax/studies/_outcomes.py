"""Choosing each sweep row's best fold, and the range analysis, from validation scores only."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from ecgjax.runs._selection import selection_key
from ecgjax.studies._trials import Outcome

LOSS = "validation_loss"


def by_row(outcomes: Sequence[Outcome]) -> list[list[Outcome]]:
    rows = dict.fromkeys(outcome.trial.row for outcome in outcomes)
    return [[outcome for outcome in outcomes if outcome.trial.row == row] for row in rows]


def best_fold(folds: Sequence[Outcome]) -> Outcome | None:
    return min(
        (outcome for outcome in folds if outcome.scores),
        key=lambda outcome: selection_key(outcome.scores, outcome.trial.config.train.monitor),
        default=None,
    )


def kept(outcomes: Sequence[Outcome]) -> list[Outcome]:
    return [best for folds in by_row(outcomes) if (best := best_fold(folds))]


def mean_score(outcomes: Sequence[Outcome], name: str) -> float | None:
    scores = [outcome.scores[name] for outcome in outcomes if name in outcome.scores]
    return fmean(scores) if scores else None


def count_diverged(outcomes: Sequence[Outcome]) -> int:
    return sum(not outcome.scores for outcome in outcomes)


@dataclass(frozen=True)
class Factor:
    name: str
    levels: dict[str, list[Outcome]]

    def range(self, score: str) -> float | None:
        """The highest level mean minus the lowest, or None if a level always diverged."""
        means = [m for group in self.levels.values() if (m := mean_score(group, score)) is not None]
        return max(means) - min(means) if len(means) == len(self.levels) else None


def range_analysis(outcomes: Sequence[Outcome]) -> list[Factor]:
    """Each factor's levels over all folds, kept or not, with the largest loss range first."""
    factors = []
    for name in outcomes[0].trial.levels:
        levels = sorted(dict.fromkeys(o.trial.levels[name] for o in outcomes), key=_numbers_first)
        groups = {level: [o for o in outcomes if o.trial.levels[name] == level] for level in levels}
        factors.append(Factor(name, groups))
    return sorted(factors, key=lambda f: -math.inf if (r := f.range(LOSS)) is None else -r)


def _numbers_first(level: str) -> float:
    try:
        return float(level)
    except ValueError:
        return math.inf
