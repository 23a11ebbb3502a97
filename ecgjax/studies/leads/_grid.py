"""A lead study retrains without some leads (Li Jiahao, 2023, chapter 4), and writes these files.

- `leads.json` has the `format_version`, the recipe, card and design, and a digest of the records.
- `trials/MODEL-caseN/` is a run, with its scores in `test_metrics.json`.
- `results.csv` has each trial's `trial`, `model`, `case`, `erased`, `status`, scores and `run`. The
  scores are `n`, `accuracy`, `macro_precision`, `macro_recall`, `macro_f1`, `macro_auc`,
  `macro_f1_low`, `macro_f1_high`, and `f1_CLASS` for each class.
- `report.html` has the scores by model and case, with macro ROC curves.

A study of a trained run has only the last two. Its `results.csv` has `kind` (`all`, `set`, `erased`
or `alone`), `case`, `leads`, the scores, and the `change` of macro F1 from all leads. The interval
from `change_low` to `change_high` is that of the difference within each bootstrap draw.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ecgjax._errors import EcgjaxError, about
from ecgjax._files import write_json
from ecgjax._leads import LEAD_SETS
from ecgjax.config._card import Card
from ecgjax.config._recipes import with_keys
from ecgjax.config._schema import Config, LeadStudy
from ecgjax.config._training_keys import Model, is_user_code
from ecgjax.data._classes import membership
from ecgjax.evaluation._ensemble import open_all
from ecgjax.evaluation._evaluate import Evaluator
from ecgjax.evaluation._records import Request
from ecgjax.evaluation.scoring._evaluation import Evaluation
from ecgjax.metrics._classification import Scores
from ecgjax.metrics._ranking import roc_curve
from ecgjax.models._registry import create
from ecgjax.runtime._hosts import is_first, on_first, require_same
from ecgjax.runtime._storage import location
from ecgjax.studies._trials import Study, Trial, all_ended, read_outcome, require_test, train_trials
from ecgjax.tasks._task import require_kind
from ecgjax.training._setup import with_model_defaults

FORMAT_VERSION = 4  # earlier formats are this with fewer recipe keys
GRID_FILE = "leads.json"
ROC_POINTS = np.linspace(0, 1, 201)
_SCORES_FILE = "test_metrics.json"


class _Stored(Study):
    FILE: ClassVar[str] = GRID_FILE
    KIND: ClassVar[str] = "lead study"

    format_version: int = FORMAT_VERSION
    lead_study: LeadStudy

    def design(self) -> dict[str, Any]:
        design = self.lead_study.model_dump(mode="json")
        return {f"lead_study.{key}": value for key, value in design.items()}


@dataclass(frozen=True)
class Cell:
    trial: Trial
    metrics: Scores | None  # on the test records; None if it diverged


def grid_trials(config: Config, card: Card) -> list[Trial]:
    """List the trials model by model, so that a model's cases share one compilation."""
    require_kind("the recipe", config.task, "records", "a lead study")
    study, leads = config.lead_study, config.preprocess.leads
    for key, items in (("models", study.models), ("cases", list(map(frozenset, study.cases)))):
        if len(set(items)) < len(items):
            raise EcgjaxError(f"lead_study.{key} has a duplicate; list each only once")
    trials: list[Trial] = []
    for name in study.models or (config.model.name,):
        with about("lead_study.models"):
            base = with_model_defaults(
                config.model_copy(update={"model": _model(config, name)}), card
            )
        for number, erased in enumerate(study.cases, 1):
            erase = list(dict.fromkeys((*config.preprocess.erase, *erased)))
            changed = with_keys(
                base, {"preprocess.erase": erase}, f"lead_study.cases, case {number}"
            )
            levels = {"model": name.rpartition(":")[2], "case": case_name(leads, erased)}
            stem = name.rpartition(":")[2]
            trials.append(Trial(len(trials), f"{stem}-case{number}", number, levels, changed))
    return trials


def _model(config: Config, name: str) -> Model:
    """The settings for model `name`. It inherits the recipe's options if it is of that family."""
    base = config.model.name
    if is_user_code(name) or is_user_code(base):
        return config.model if name == base else Model(name=name)
    same_family = type(create(name, 2)) is type(create(base, 2))
    return Model(name=name, **(config.model.options if same_family else {}))


def case_name(leads: Sequence[str], erased: Sequence[str]) -> str:
    kept = set(leads) - set(erased)
    if not erased:
        return "all leads"
    named = [name for name, members in LEAD_SETS.items() if set(members) == kept]
    return f"only {named[0]}" if named and len(erased) > 6 else f"no {' '.join(erased)}"


def run_grid(
    config: Config, card: Card, folders: Sequence[Path], out: Path, only: int | None
) -> list[Cell]:
    """Train and score the remaining trials, or trial `only`. The job that finishes the last trial
    returns the cells. Other jobs, and hosts other than the first, return []."""
    require_same({"--out": out, "--trial": only, "the lead study": config.lead_study})
    trials = grid_trials(config, card)

    def score(trial: Trial) -> None:
        if on_first(lambda: _read_cell(trial, out) is None):
            reference = location(config.data.reference) if config.data.reference else None
            result = Evaluator(open_all([trial.folder(out)]), Request(folders, "test", reference))(
                "mean"
            )
            on_first(lambda: write_json(trial.folder(out) / _SCORES_FILE, _with_roc(result)))

    study = _Stored(config=config, card=card, lead_study=config.lead_study)
    train_trials(study, trials, folders, out, only, check=require_test, then=score)
    cells = [cell for trial in trials if is_first() and (cell := _read_cell(trial, out))]
    return cells if all_ended(cells, trials, out) else []


def _with_roc(result: Evaluation) -> Scores:
    """The metrics plus `macro_roc`, the classes' mean sensitivity at each of ROC_POINTS."""
    scored = result.predictions.scored()
    has = membership(list(scored.truth.values()), len(result.classes))
    curves = [
        np.interp(ROC_POINTS, *roc_curve(positive, column))
        for positive, column in zip(has.T, scored.answers.probabilities.T, strict=True)
        if 0 < positive.sum() < (~np.isnan(column)).sum()
    ]
    return {**(result.metrics or {}), "macro_roc": np.mean(curves, 0).tolist() if curves else None}


def _read_cell(trial: Trial, out: Path) -> Cell | None:
    """A trial's test scores, or None if it still has to be trained or scored."""
    if not (outcome := read_outcome(trial, out)):
        return None
    if not outcome.selection:
        return Cell(trial, None)
    try:
        metrics = json.loads((outcome.folder / _SCORES_FILE).read_bytes())
    except (OSError, ValueError):
        return None
    return Cell(trial, metrics) if isinstance(metrics, dict) and "per_class" in metrics else None
