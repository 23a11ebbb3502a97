"""An ablation's folder.

- `ablation.json` has the `format_version`, the recipe, card, seeds and arms, and a digest of the
  records.
- `trials/ARM-seedN/` is a run. Its folder `test` has its predictions, which `ecgjax compare` takes.
- `results.csv` has each `claim` and `score`, the mean `with` and `without`, their `difference` and
  its interval from `low` to `high`, both arms' `parameters`, and what the `paper` found.
- `forest.png` and `report.html` show the differences.

An interval joins two sources of chance as a root sum of squares. One is the 95 % interval of the
difference of the arms' means, from paired bootstrap draws of patients. The other is Student's for
the seeds. A vote has no seeds to vary, so its interval has only the first.
"""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from scipy.special import stdtrit

from ecgjax._errors import EcgjaxError
from ecgjax.config._card import Card
from ecgjax.config._recipes import with_keys
from ecgjax.config._schema import Claim, Config
from ecgjax.evaluation._ensemble import choose, open_all
from ecgjax.evaluation._evaluate import Evaluator
from ecgjax.evaluation._records import Request
from ecgjax.evaluation.scoring._predictions import Answers, Predictions
from ecgjax.evaluation.scoring._scores import headline, scorers
from ecgjax.evaluation.scoring._stored import DESCRIPTION, read_predictions, write_predictions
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
from ecgjax.training._setup import with_model_defaults

FORMAT_VERSION = 1
ABLATION_FILE = "ablation.json"
_TEST = "test"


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
    records: int
    simulated: bool
    warnings: list[str]


def ablation_trials(config: Config, card: Card) -> list[Trial]:
    """Arm by arm, so that an arm's seeds share one compilation."""
    if config.task != "records" or not config.ablation.claims:
        raise EcgjaxError(
            "the recipe needs a record classifier, and [ablation] with arms and claims"
        )
    trials: list[Trial] = []
    for row, (arm, changes) in enumerate(config.ablation.arms.items(), 1):
        for seed in config.ablation.seeds:
            own = with_keys(config, changes | {"seed": seed}, f"ablation.arms.{arm}")
            levels, own = {"arm": arm, "seed": str(seed)}, with_model_defaults(own, card)
            trials.append(Trial(len(trials), f"{arm}-seed{seed}", row, levels, own))
    return trials


def run_ablation(
    config: Config, card: Card, folders: Sequence[Path], out: Path, only: int | None
) -> Findings | None:
    """Train and score what is left, or trial `only`. Whoever ends the last trial gets the
    findings."""
    require_same({"--out": out, "--trial": only, "the ablation": config.ablation})
    trials, design = ablation_trials(config, card), config.ablation

    def ended(trial: Trial) -> Outcome | None:
        outcome = read_outcome(trial, out)
        is_scored = (trial.folder(out) / _TEST / DESCRIPTION).exists()
        return outcome if outcome and (is_scored or not outcome.selection) else None

    def score(trial: Trial) -> None:
        if on_first(lambda: ended(trial) is None):
            found = Evaluator(open_all([trial.folder(out)]), Request(folders, "test"))("mean")
            on_first(lambda: (trial.folder(out) / _TEST).mkdir(exist_ok=True))
            origin = found.origin.model_copy(update={"warnings": tuple(found.warnings)})
            on_first(
                lambda: write_predictions(found.predictions, origin, trial.folder(out) / _TEST)
            )

    study = _Stored(config=config, card=card, seeds=design.seeds, arms=design.arms)
    train_trials(study, trials, folders, out, only, check=require_test, then=score)
    outcomes = [outcome for trial in trials if is_first() and (outcome := ended(trial))]
    return _findings(design.claims, outcomes) if all_ended(outcomes, trials, out) else None


def _findings(claims: Sequence[Claim], outcomes: Sequence[Outcome]) -> Findings:
    stored = {o.trial.name: read_predictions(o.folder / _TEST) for o in outcomes if o.selection}
    if not stored:
        raise EcgjaxError(f"{outcomes[0].folder}: diverged, as all did; lower the learning rate")
    scored = {name: predictions.scored() for name, (predictions, _) in stored.items()}
    if len({tuple(own.names) for own in scored.values()}) > 1:
        raise EcgjaxError("the arms cannot read the same test records; give all the same leads")
    findings = []
    for claim in claims:
        names = claim.of, claim.against or claim.of
        arms = [[o for o in outcomes if o.trial.levels["arm"] == name] for name in names]
        sizes = _parameters(arms[0][0]), _parameters(arms[1][0])
        if not all(outcome.selection for arm in arms for outcome in arm):
            findings.append(Finding(claim, {}, sizes))
            continue
        ours, theirs = ([scored[outcome.trial.name] for outcome in arm] for arm in arms)
        if not claim.against and (best := best_fold(arms[0])):
            sizes = len(ours) * sizes[0], sizes[1]
            ours, theirs = [_vote(ours)], [scored[best.trial.name]]
        findings.append(Finding(claim, effects(ours, theirs), sizes))
    origins = [origin for _, origin in stored.values()]
    warnings = [
        f"{o.trial.name} diverged, so its claims stay open" for o in outcomes if not o.scores
    ]
    warnings += dict.fromkeys(text for origin in origins for text in origin.warnings)
    return Findings(
        findings, len(next(iter(scored.values())).names), origins[0].simulated, warnings
    )


def effects(ours: Sequence[Predictions], theirs: Sequence[Predictions]) -> dict[str, Effect]:
    """Each side has the scored predictions of as many seeds."""
    keys, count = headline(ours[0].card.multilabel), len(ours)
    sides = [[scorers(own)[0].of_weights for own in side] for side in (theirs, ours)]

    def each(side: int, weights: np.ndarray) -> Draws:
        found = [scorer(weights) for scorer in sides[side]]
        return {key: np.stack([own[key] for own in found], axis=1) for key in keys}

    before, after, draws = paired(lambda w: each(0, w), lambda w: each(1, w), ours[0].patients)
    found = {}
    for key in keys:
        difference, by_seed = after[key].mean() - before[key].mean(), 0.0
        if count > 1:
            error = np.sqrt((after[key].var(ddof=1) + before[key].var(ddof=1)) / count)
            by_seed = stdtrit(2 * count - 2, 0.975) * error
        ends = np.array(interval(draws[key].mean(axis=1)) or [np.nan] * 2)
        low, high = difference + np.array([-1, 1]) * np.hypot(ends - difference, by_seed)
        found[key] = Effect(*map(float, (after[key].mean(), before[key].mean(), low, high)))
    return found


def _vote(members: Sequence[Predictions]) -> Predictions:
    probabilities = np.stack([own.answers.probabilities for own in members])
    thresholds = np.array([own.thresholds for own in members]) if members[0].thresholds else None
    answers = Answers(probabilities.mean(axis=0), choose(probabilities, "vote", thresholds))
    return replace(members[0], answers=answers)


def _parameters(outcome: Outcome) -> int:
    variables = Run.open(outcome.folder).abstract_variables()
    return sum(leaf.size for leaf in jax.tree.leaves(variables["params"]))
