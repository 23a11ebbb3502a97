"""Training a study's trials into one folder, alone or as one job of an array."""

import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Self

from ecgjax._errors import EcgjaxError
from ecgjax._files import write_json
from ecgjax._progress import say, warn
from ecgjax.config._card import Card
from ecgjax.config._schema import Config
from ecgjax.config._validation import Section, validate
from ecgjax.runs._run import Run, read_versioned
from ecgjax.runs._selection import Selection
from ecgjax.runtime._hosts import on_first
from ecgjax.runtime._lock import locked
from ecgjax.runtime._storage import location
from ecgjax.studies import _side_by_side
from ecgjax.tasks._parts import Member, Parts
from ecgjax.training._out_folder import data_changed_error, is_begun, recipe_facts, refuse_changes
from ecgjax.training._setup import Plan, check_batch_size, check_model
from ecgjax.training._train import plan_run, run_plans

_DIVERGED_FILE = "diverged.json"


@dataclass(frozen=True)
class Trial:
    index: int
    name: str
    row: int  # from 1, as in the papers' tables
    levels: dict[str, str]  # each factor's level, as text
    config: Config

    @property
    def fold(self) -> int:
        return self.config.split.fold

    def folder(self, out: Path) -> Path:
        return out / "trials" / self.name


@dataclass(frozen=True)
class Outcome:
    trial: Trial
    folder: Path
    selection: Selection | None  # None if it diverged

    @property
    def scores(self) -> dict[str, float]:
        return self.selection.best if self.selection else {}


def read_outcome(trial: Trial, out: Path, verify: bool = False) -> Outcome | None:
    """A trial's outcome, or None if it still has to be trained, or repaired by resuming it."""
    folder = trial.folder(out)
    if (folder / _DIVERGED_FILE).exists():
        return Outcome(trial, folder, None)
    try:
        run = Run.open(folder)
        steps = run.latest.steps()
        if not steps or not (selection := run.selection(steps[-1])).finished:
            return None
        if verify:
            run.best.load(selection.best_step, run.abstract_variables())
    except EcgjaxError:
        return None
    return Outcome(trial, folder, selection)


class Study(Section):
    """The stored description of a study. Each kind of study adds its design."""

    FILE: ClassVar[str]
    KIND: ClassVar[str]

    format_version: int
    config: Config
    card: Card
    data: tuple[str, ...] = ()
    records_sha256: str = ""

    def design(self) -> dict[str, Any]:
        """The settings besides the recipe that must not change on resuming, by dotted key."""
        raise NotImplementedError

    def shared_records(self, parts: Parts) -> Sequence[Sequence[Member]]:
        """The groups of records that all trials have in common."""
        return [*parts.train, *parts.validation], parts.test

    def stored_in(self, out: Path) -> Self | None:
        """The study stored in `out`, or None if there is none. Raises if it differs from this."""
        if not is_begun(out, self.FILE):
            return None
        path = out / self.FILE
        stored = validate(type(self), read_versioned(path, self.format_version), f"{path}: damaged")
        before, now = (recipe_facts(s.config, s.card) | s.design() for s in (stored, self))
        refuse_changes(out, self.KIND, before, now)
        return stored

    def register(self, out: Path, plan: Plan) -> None:
        """Write the study's file, or check that this trial has the earlier trials' records."""
        manifest, parts = plan.run.manifest, plan.setup.division.parts
        groups = self.shared_records(parts)
        # Folds differ in their beats, and earlier releases knew no unknown classes.
        options: dict[str, Any] = {"exclude": {"beats", "unknown"}, "exclude_defaults": True}
        records = [sorted({m.model_dump_json(**options) for m in group}) for group in groups]
        digest = hashlib.sha256(json.dumps(records).encode()).hexdigest()
        with locked(out):
            if not (earlier := self.stored_in(out)):
                update = {"card": manifest.card, "data": manifest.data, "records_sha256": digest}
                write_json(out / self.FILE, self.model_copy(update=update).model_dump(mode="json"))
            elif earlier.records_sha256 != digest:
                raise data_changed_error(out, manifest.data)


def train_trials(
    study: Study,
    trials: Sequence[Trial],
    folders: Sequence[Path],
    out: Path,
    only: int | None,
    check: Callable[[Plan], None] = lambda plan: None,
    then: Callable[[Trial], None] = lambda trial: None,
) -> None:
    """Train the remaining trials, or trial `only`. Call `then` on each, even if it ended before."""
    if only is not None and only >= len(trials):
        raise EcgjaxError(f"--trial {only}: there are {len(trials)}; count from 0")
    chosen = trials if only is None else [trials[only]]
    may_share = only is None and _side_by_side.is_allowed(study.config)
    for trial in chosen:
        check_batch_size(trial.config, 1 if may_share else 0)
        check_model(trial.config, study.card)
    before = on_first(lambda: list(stored.data) if (stored := study.stored_in(out)) else [])
    places = folders or [location(folder) for folder in before if not study.config.data.simulate]

    def plan(trial: Trial) -> Plan:
        planned = plan_run(trial.config, study.card, places, trial.folder(out))
        check(planned)
        on_first(lambda: study.register(out, planned))
        return planned

    left = [trial for trial in chosen if not _has_ended(trial, out)]
    if folders and not left:
        plan(chosen[0])  # only to check that these are the records that were studied
    for trial in (trial for trial in chosen if trial not in left):
        then(trial)
    in_turn = ([trial] for trial in chosen)
    for group in _side_by_side.groups(chosen, lambda trial: trial.config) if may_share else in_turn:
        if unfinished := [trial for trial in group if trial in left]:
            by_folder = {trial.folder(out): trial for trial in group}
            _train_group(by_folder, list(map(plan, unfinished)), may_share)
        for trial in unfinished:
            then(trial)


def require_test(plan: Plan) -> None:
    if not plan.setup.division.parts.test:
        raise EcgjaxError("the study scores the test split, which is empty; set split.test")


def _has_ended(trial: Trial, out: Path) -> bool:
    return on_first(lambda: read_outcome(trial, out, verify=True) is not None)


def _train_group(trials: dict[Path, Trial], plans: Sequence[Plan], may_share: bool) -> None:
    """Train the `plans` that are left of a group of `trials`, side by side where that pays.

    Those that have ended still count, so that a resumed trial rounds as it did before.
    """
    ended = len(trials) - len(plans)
    for sharing in _side_by_side.sharing_a_step(plans):
        at_once = may_share and _side_by_side.pays(sharing[0].run.config, ended + len(sharing))
        for some in [sharing] if at_once else [[plan] for plan in sharing]:
            for trial in (trials[plan.run.folder] for plan in some):
                levels = ", ".join(f"{key} = {value}" for key, value in trial.levels.items())
                say(f"trial {trial.index} ({trial.name}): {levels}")
            for job in run_plans(some, at_once):
                if error := job.diverged:
                    index, fact = trials[job.run.folder].index, {"step": error.step}
                    warn(f"trial {index} diverged at step {error.step}, and is left out")
                    on_first(partial(write_json, job.run.folder / _DIVERGED_FILE, fact))


def all_ended(ended: Sequence[object], trials: Sequence[Trial], out: Path) -> bool:
    if len(ended) < len(trials):
        say(f"{out}: {len(ended)} of {len(trials)} trials have ended")
    return len(ended) == len(trials)
