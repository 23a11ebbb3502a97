"""A hyperparameter sweep trains each row on each fold, and writes these files.

- `sweep.json` has the `format_version`, the recipe, card and rows, and a digest of the records.
- `trials/rowRR-foldF/` is a run, with `diverged.json` if it diverged. Rows count from 1, and folds
  from 0.
- `ensemble.json` has a `format_version` of 1, and the kept trials' folders as `members`. To share
  the ensemble, copy this file and those folders. You may write one for any runs below a folder.
- `results.csv` has each trial's `trial`, `row`, `fold`, factors, `status` (`kept`, `finished` or
  `diverged`), `best_step`, validation scores and `run`.
- `ranges.csv` has, for each `factor` and `level`, the `trials`, how many `diverged`, the mean
  `validation_loss` and `validation_macro_f1`, and the factor's `loss_range` and `macro_f1_range`. A
  range is the highest mean minus the lowest, and is undefined if a level always diverged. A
  regression has `mae` in place of `macro_f1`, and a denoiser `snr_db`.
- `report.html` has the rows, the range analysis and its plots.

The last four appear when every trial has ended.
"""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

from ecgjax._errors import EcgjaxError
from ecgjax.config._card import Card
from ecgjax.config._schema import Config, Sweep
from ecgjax.runs._members import SWEEP_FILE, write_members
from ecgjax.runtime._hosts import is_first, on_first, require_same, together
from ecgjax.runtime._lock import locked
from ecgjax.studies._design import Row, design_rows, make_trials
from ecgjax.studies._outcomes import kept
from ecgjax.studies._summary import write_summary
from ecgjax.studies._trials import Outcome, Study, Trial, all_ended, read_outcome, train_trials

FORMAT_VERSION = 6  # earlier formats are this with fewer recipe keys


class _Stored(Study):
    FILE: ClassVar[str] = SWEEP_FILE
    KIND: ClassVar[str] = "sweep"

    format_version: int = FORMAT_VERSION
    sweep: Sweep
    rows: tuple[Row, ...]  # stored, since another version of covertable may give other rows

    def design(self) -> dict[str, Any]:
        return {f"sweep.{key}": value for key, value in self.sweep.model_dump(mode="json").items()}


def _rows(config: Config, card: Card, out: Path | None) -> Sequence[Row]:
    stored = out and _Stored(config=config, card=card, sweep=config.sweep, rows=()).stored_in(out)
    return stored.rows if stored else design_rows(config.sweep)


def list_trials(config: Config, card: Card, out: Path | None) -> list[Trial]:
    return make_trials(config, card, _rows(config, card, out))


def run_sweep(
    config: Config, card: Card, folders: Sequence[Path], out: Path, only: int | None
) -> list[Outcome]:
    """Train the remaining trials, or trial `only`. The job that finishes the last trial writes the
    summary and returns the outcomes. Other jobs, and hosts other than the first, return []."""
    if config.pretrain:
        raise EcgjaxError("a sweep ranks by validation loss, and pretraining has none; use `train`")
    require_same({"--out": out, "--trial": only, "the sweep": config.sweep})
    rows = json.loads(on_first(lambda: json.dumps(_rows(config, card, out), default=str)))
    trials = make_trials(config, card, rows)
    study = _Stored(config=config, card=card, sweep=config.sweep, rows=rows)
    train_trials(study, trials, folders, out, only)
    with together():
        return _conclude(trials, out) if is_first() else []


def _conclude(trials: Sequence[Trial], out: Path) -> list[Outcome]:
    with locked(out):
        outcomes = [outcome for trial in trials if (outcome := read_outcome(trial, out))]
        if not all_ended(outcomes, trials, out):
            return []
        if not (members := kept(outcomes)):
            raise EcgjaxError(
                f"{out}: every trial diverged; sweep lower values of optimizer.learning_rate "
                "into a new folder"
            )
        write_summary(outcomes, out)
        write_members(out, [member.folder for member in members])
        return outcomes
