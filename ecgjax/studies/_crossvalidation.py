"""A cross-validation's folder is an ensemble of its folds, and holds their pooled evaluation.

- `crossvalidation.json` has the `format_version`, the recipe, the card, the number of `folds`, and
  a digest of the records.
- `trials/foldF/` is a run. It tests on fold F of the patients, counted from 0, and takes its
  training and validation patients from the other folds.
- `ensemble.json` lists those runs, once all have finished.
- The files of an evaluation have each record's prediction by the one run that never saw its
  patient. `predictions.csv` has a column `fold`, and the scores have the subgroups `fold`.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from ecgjax._errors import EcgjaxError
from ecgjax.config._card import Card
from ecgjax.config._recipes import with_keys
from ecgjax.config._schema import Config
from ecgjax.evaluation._by_task import evaluate_runs
from ecgjax.evaluation._ensemble import open_all
from ecgjax.evaluation._records import Request
from ecgjax.evaluation._result import Result
from ecgjax.runs._members import CROSSVALIDATION_FILE, write_members
from ecgjax.runtime._hosts import on_first, require_same
from ecgjax.runtime._lock import locked
from ecgjax.runtime._storage import location
from ecgjax.studies._trials import Study, Trial, all_ended, read_outcome, train_trials
from ecgjax.tasks._parts import Member, Parts
from ecgjax.tasks._task import WHOLE_RECORDS

FORMAT_VERSION = 1


class _Stored(Study):
    FILE: ClassVar[str] = CROSSVALIDATION_FILE
    KIND: ClassVar[str] = "cross-validation"

    format_version: int = FORMAT_VERSION
    folds: int

    def design(self) -> dict[str, Any]:
        return {"--folds": self.folds}

    def shared_records(self, parts: Parts) -> Sequence[Sequence[Member]]:
        return [[*parts.train, *parts.validation, *parts.test], parts.external]


def run_crossvalidation(
    config: Config,
    card: Card,
    folders: Sequence[Path],
    out: Path,
    folds: int,
    request: Request,
    only: int | None = None,
) -> Result | None:
    """Train the folds that are left, or fold `only`. Once all have ended, score them."""
    if config.task not in WHOLE_RECORDS:
        raise EcgjaxError(f"crossvalidate takes a recipe for whole records, not for {config.task}")
    if folds < 2:
        raise EcgjaxError(f"--folds {folds}: give at least 2")
    require_same({"--out": out, "--trial": only, "--folds": folds})
    trials = [
        Trial(fold, f"fold{fold}", 1, {"fold": str(fold)}, _of_fold(config, fold, folds))
        for fold in range(folds)
    ]
    train_trials(_Stored(config=config, card=card, folds=folds), trials, folders, out, only)
    if not on_first(lambda: _conclude(trials, out)):
        return None
    request = replace(request, folders=folders, split="test", out_of_fold=True)
    if table := config.data.reference:  # which may have moved since a fold was trained
        request = replace(
            request, reference=location(table), label_columns=config.data.label_columns
        )
    result = evaluate_runs(open_all([out]), request)
    on_first(lambda: result.save(out))
    return result


def _of_fold(config: Config, fold: int, folds: int) -> Config:
    return with_keys(config, {"split.test_folds": folds, "split.test_fold": fold}, "--folds")


def _conclude(trials: Sequence[Trial], out: Path) -> bool:
    with locked(out):
        outcomes = [outcome for trial in trials if (outcome := read_outcome(trial, out))]
        if not all_ended(outcomes, trials, out):
            return False
        if diverged := [outcome.trial.name for outcome in outcomes if not outcome.selection]:
            raise EcgjaxError(
                f"{out}: {diverged[0]} diverged, so its patients have no prediction; lower "
                "optimizer.learning_rate, and choose a new --out"
            )
        write_members(out, [outcome.folder for outcome in outcomes])
        return True
