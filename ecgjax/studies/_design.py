"""Expanding a recipe's [sweep] into its rows and trials."""

import json
from collections.abc import Sequence
from typing import Any

import covertable

from ecgjax._errors import EcgjaxError, about
from ecgjax.config._card import Card
from ecgjax.config._recipes import with_keys
from ecgjax.config._schema import Config, Sweep
from ecgjax.config._validation import dotted
from ecgjax.studies._trials import Trial
from ecgjax.training._setup import with_model_defaults

Row = dict[str, Any]

_ATTEMPTS = 32  # the library is greedy; the shortest of this many designs is taken


def pairwise(factors: dict[str, Sequence[Any]]) -> list[Row]:
    """A pairwise covering design: few rows that hold every pair of levels of any two factors.

    >>> len(pairwise({"a": [1, 2, 3], "b": [1, 2, 3], "c": [1, 2, 3]}))
    9
    """
    indices = [list(range(len(levels))) for levels in factors.values()]
    if len(indices) == 1:
        design = [[index] for index in indices[0]]
    else:
        design = min((covertable.make(indices, salt=salt) for salt in range(_ATTEMPTS)), key=len)
    return [
        {key: levels[i] for (key, levels), i in zip(factors.items(), row, strict=True)}
        for row in sorted(design)
    ]


def design_rows(sweep: Sweep) -> list[Row]:
    if sweep.factors and sweep.rows:
        raise EcgjaxError("[sweep] has both factors and rows; keep one")
    if sweep.rows:
        return list(sweep.rows)
    if not sweep.factors:
        raise EcgjaxError(
            "the recipe has nothing to sweep; give it sweep.rows or sweep.factors, as with "
            "--set 'sweep.factors.optimizer.learning_rate=[0.001,0.01]'"
        )
    for key, levels in sweep.factors.items():
        if not levels or any(levels.count(level) > 1 for level in levels):
            raise EcgjaxError(f"sweep.factors.{key}: list at least one level, and each only once")
    return pairwise(dict(sweep.factors))


def make_trials(config: Config, card: Card, rows: Sequence[Row]) -> list[Trial]:
    """One trial for each row and fold. Every row is validated before any is trained."""
    factors = list(dict.fromkeys(key for row in rows for key in row))
    for key in factors:
        if config.is_fixed(key):
            raise EcgjaxError(
                f"sweep: {key} cannot be a factor, as all rows must share their records and split; "
                "for k folds set split.folds=k"
            )
    trials: list[Trial] = []
    for number, row in enumerate(rows, 1):
        with about(f"sweep row {number}"):
            changed = with_model_defaults(with_keys(config, row, f"sweep row {number}"), card)
        values = dotted(changed.model_dump(mode="json"))
        levels = {key: _as_text(values.get(key)) for key in factors}
        if twin := next((trial.row for trial in trials if trial.levels == levels), None):
            raise EcgjaxError(f"sweep row {number}: repeats row {twin}; remove it, or vary seed")
        for fold in range(max(config.split.folds, 1)):
            on_fold = with_keys(changed, {"split.fold": fold}, "sweep")
            name = f"row{number:02}-fold{fold}"
            trials.append(Trial(len(trials), name, number, levels, on_fold))
    return trials


def _as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
