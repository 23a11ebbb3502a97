"""An ablation trains each arm with several seeds, and writes these files.

- `ablation.json` has the `format_version`, the recipe, card, seeds and arms, and a digest of the
  records.
- `trials/ARM-seedN/` is a run. Its `test` folder is an evaluation that `ecgjax compare` accepts.
- `results.csv` has each `claim` and `score`, the mean `with` and `without`, their `difference` and
  its interval from `low` to `high`, both arms' `parameters`, and what the `paper` found.
- `forest.png` and `report.html` show the differences.

An interval combines two sources of variance as a root sum of squares. One is the 95 % interval of
the difference of the arms' means, from a paired bootstrap of patients. The other is Student's t
interval over the seeds. An ensemble's vote has no seeds to vary, so it has only the first.
"""

import json
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from scipy.special import stdtrit

from ecgjax._errors import EcgjaxError
from ecgjax.config._card import Card
from ecgjax.config._recipes import with_keys
from ecgjax.config._schema import Claim, Config
from ecgjax.evaluation._by_task import evaluate_runs
from ecgjax.evaluation._ensemble import choose, open_all
from ecgjax.evaluation._records import Request
from ecgjax.evaluation.scoring._predictions import Answers
from ecgjax.evaluation.scoring._scored import Scored, of_predictions, read_scored
from ecgjax.evaluation.scoring._stored import DESCRIPTION, read_predictions
from ecgjax.metrics._bootstrap import Draws, interval, paired
from ecgjax.runs._run import Run
from ecgjax.runtime._hosts import is_first, on_first, require_same
from ecgjax.studies._outcomes import best_fold
from ecgjax.studies._trials import (
    Outcome,
    Study,
    Trial,
    all_ended,
    read_outcome,
    require_test,
    train_trials,
)
from ecgjax.tasks._task import require_kind
from ecgjax.training._setup import with_model_defaults

FORMAT_VERSION = 2  # format 1 has only record classifiers, and their stored predictions
ABLATION_FILE = "ablation.json"
_TEST = "test"
_SCORED_FILES = ("metrics.json", DESCRIPTION)  # format 1 has only the latter


class _Stored(Study):
    FILE: ClassVar[str] = ABLATION_FILE
    KIND: ClassVar[str] = "ablation"

    format_version: int = FORMAT_VERSION
    seeds: tuple[int, ...]
    arms: dict[str, dict[str, Any]]

    def design(self) -> dict[str, Any]:
        arms = json.loads(json.dumps(self.arms, default=str))
        return {"ablation.seeds": list(self.seeds), "ablation.arms": arms}


class Effect(NamedTuple):
    with_it: float
    without: float
    low: float
    high: float

    @property
    def difference(self) -> float:
        return self.with_it - self.without


class Finding(NamedTuple):
    claim: Claim
    effects: dict[str, Effect]  # by score; none if a trial diverged
    parameters: tuple[int, int]  # with and without


class Findings(NamedTuple):
    each: list[Finding]
    shown: Sequence[str]  # the scores of its table and plots
    records: int
    simulated: bool
    warnings: list[str]


def ablation_trials(config: Config, card: Card) -> list[Trial]:
    """List the trials arm by arm, so that an arm's seeds share one compilation."""
    if not config.ablation.claims:
        raise EcgjaxError("the recipe needs [ablation] with arms and claims")
    for key in (key for changes in config.ablation.arms.values() for key in changes):
        if key == "seed" or config.is_fixed(key):
            raise EcgjaxError(f"an arm changes {key}; all must have the same records and seeds")
    if not all(claim.against for claim in config.ablation.claims):
        require_kind("the recipe", config.task, ("records", "beats"), "a claim without `against`")
    trials: list[Trial] = []
    for row, (arm, changes) in enumerate(config.ablation.arms.items(), 1):
        for seed in config.ablation.seeds:
            recipe = with_keys(config, changes | {"seed": seed}, f"ablation.arms.{arm}")
            levels, recipe = {"arm": arm, "seed": str(seed)}, with_model_defaults(recipe, card)
            trials.append(Trial(len(trials), f"{arm}-seed{seed}", row, levels, recipe))
    return trials


def run_ablation(
    config: Config, card: Card, folders: Sequence[Path], out: Path, only: int | None
) -> Findings | None:
    """Train and score the remaining trials, or trial `only`. The job that finishes the last trial
    returns the findings."""
    require_same({"--out": out, "--trial": only, "the ablation": config.ablation})
    trials, design = ablation_trials(config, card), config.ablation

    def ended(trial: Trial) -> Outcome | None:
        outcome = read_outcome(trial, out)
        is_scored = any((trial.folder(out) / _TEST / x).exists() for x in _SCORED_FILES)
        return outcome if outcome and (is_scored or not outcome.selection) else None

    def score(trial: Trial) -> None:
        if on_first(lambda: ended(trial) is None):
            result = evaluate_runs(open_all([trial.folder(out)]), Request(folders, "test"))
            on_first(lambda: result.save(trial.folder(out) / _TEST))

    study = _Stored(config=config, card=card, seeds=design.seeds, arms=design.arms)
    train_trials(study, trials, folders, out, only, check=require_test, then=score)
    outcomes = [outcome for trial in trials if is_first() and (outcome := ended(trial))]
    return _findings(design.claims, outcomes) if all_ended(outcomes, trials, out) else None


def _findings(claims: Sequence[Claim], outcomes: Sequence[Outcome]) -> Findings:
    scored = {o.trial.name: read_scored(o.folder / _TEST) for o in outcomes if o.selection}
    if not scored:
        raise EcgjaxError(f"{outcomes[0].folder}: diverged, as all did; lower the learning rate")
    if len({tuple(each.cases) for each in scored.values()}) > 1:
        raise EcgjaxError("the arms cannot read the same test records; give all the same leads")
    findings = []
    for claim in claims:
        names = claim.of, claim.against or claim.of
        arms = [[o for o in outcomes if o.trial.levels["arm"] == name] for name in names]
        sizes = _parameters(arms[0][0]), _parameters(arms[1][0])
        if not all(outcome.selection for arm in arms for outcome in arm):
            findings.append(Finding(claim, {}, sizes))
            continue
        treated, control = ([scored[outcome.trial.name] for outcome in arm] for arm in arms)
        if not claim.against and (best := best_fold(arms[0])):
            sizes = len(treated) * sizes[0], sizes[1]
            treated, control = [_vote(arms[0])], [scored[best.trial.name]]
        findings.append(Finding(claim, effects(treated, control), sizes))
    warnings = [
        f"{o.trial.name} diverged, so its claims are untested" for o in outcomes if not o.scores
    ]
    warnings += dict.fromkeys(text for each in scored.values() for text in each.warnings)
    first, shown = next(iter(scored.values())), Run.open(outcomes[0].folder).task.heads[0].COMPARED
    return Findings(findings, shown, len(first.cases), first.simulated, warnings)


def effects(arm: Sequence[Scored], base: Sequence[Scored]) -> dict[str, Effect]:
    """Each score's difference between two arms, which have one evaluation for each seed."""
    count = len(arm)

    def each(side: Sequence[Scored], weights: np.ndarray) -> Draws:
        by_seed = [scored.figures(weights) for scored in side]
        keys = [key for key in by_seed[0] if key[0] == "scores" and key[1] != "cpsc_f1"]
        return {key[1]: np.stack([figures[key] for figures in by_seed], axis=1) for key in keys}

    before, after, draws = paired(partial(each, base), partial(each, arm), arm[0].patients)
    by_score = {}
    for key in before:
        difference, by_seed = after[key].mean() - before[key].mean(), 0.0
        if count > 1:
            error = np.sqrt((after[key].var(ddof=1) + before[key].var(ddof=1)) / count)
            by_seed = stdtrit(2 * count - 2, 0.975) * error
        ends = np.array(interval(draws[key].mean(axis=1)) or [np.nan] * 2)
        low, high = difference + np.array([-1, 1]) * np.hypot(ends - difference, by_seed)
        by_score[key] = Effect(*map(float, (after[key].mean(), before[key].mean(), low, high)))
    return by_score


def _vote(arm: Sequence[Outcome]) -> Scored:
    members = [read_predictions(outcome.folder / _TEST)[0] for outcome in arm]
    probabilities = np.stack([run.answers.probabilities for run in members])
    thresholds = np.array([run.thresholds for run in members]) if members[0].thresholds else None
    answers = Answers(probabilities.mean(axis=0), choose(probabilities, "vote", thresholds))
    return of_predictions(replace(members[0], answers=answers).scored())


def _parameters(outcome: Outcome) -> int:
    variables = Run.open(outcome.folder).abstract_variables()
    return sum(leaf.size for leaf in jax.tree.leaves(variables["params"]))
