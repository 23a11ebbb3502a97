"""Running a sweep's trials, alone or as one job of an array. docs/sweeps.md gives the format."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ecgjax._errors import EcgjaxError
from ecgjax._files import write_json
from ecgjax._progress import say, warn
from ecgjax.config._schema import Card, Config, Section, Sweep, validate
from ecgjax.evaluation._members import SWEEP_FILE, write_members
from ecgjax.studies._design import Row, Trial, design_rows, make_trials
from ecgjax.studies._outcomes import DIVERGED_FILE, Outcome, kept, read_outcome
from ecgjax.studies._summary import write_summary
from ecgjax.training._claim import is_begun, locked, other_records, recipe_facts, refuse_changes
from ecgjax.training._hosts import is_first, on_first, require_same, together
from ecgjax.training._loop import Diverged
from ecgjax.training._plan import Plan, check_batch_size
from ecgjax.training._run import read_versioned
from ecgjax.training._train import carry_out, plan_run

FORMAT_VERSION = 1


class _Stored(Section):
    """sweep.json."""

    format_version: int = FORMAT_VERSION
    config: Config
    card: Card
    sweep: Sweep
    rows: tuple[Row, ...]  # so that the design outlives a change in the library that made it
    data: tuple[str, ...]
    records_sha256: str


def list_trials(config: Config, card: Card, out: Path | None) -> list[Trial]:
    stored = _earlier_sweep(out, config, card) if out else None
    return make_trials(config, card, stored.rows if stored else design_rows(config.sweep))


def run_sweep(
    config: Config, card: Card, folders: Sequence[Path], out: Path, only: int | None
) -> list[Outcome]:
    """Train what is left, or trial `only`. Whoever ends the last trial writes the summary, and
    gets the outcomes; any other job, and any host but the first, gets none."""
    require_same({"--out": out, "--trial": only, "the sweep": config.sweep})

    def design() -> dict[str, Any]:
        stored = _earlier_sweep(out, config, card)
        rows = stored.rows if stored else design_rows(config.sweep)
        return {"rows": json.dumps(rows, default=str), "data": list(stored.data if stored else ())}

    begun = on_first(design)
    rows = json.loads(begun["rows"])
    trials = make_trials(config, card, rows)
    if only is not None and only >= len(trials):
        raise EcgjaxError(f"--trial {only}: there are {len(trials)}; count from 0")
    chosen = trials if only is None else [trials[only]]
    for trial in chosen:
        check_batch_size(trial.config)

    def plan(trial: Trial) -> Plan:
        places = folders or [Path(folder) for folder in begun["data"] if not config.data.simulate]
        planned = plan_run(trial.config, card, places, _folder_of(trial, out))
        on_first(lambda: _register(out, config, rows, planned))
        return planned

    left = [trial for trial in chosen if not _has_ended(trial, out)]
    if folders and not left:
        plan(chosen[0])  # other records must not pass for the ones that were swept
    for trial in left:
        _train_trial(trial, plan(trial))
    with together():
        return _conclude(trials, out) if is_first() else []


def _has_ended(trial: Trial, out: Path) -> bool:
    return on_first(lambda: read_outcome(trial, _folder_of(trial, out), verify=True) is not None)


def _train_trial(trial: Trial, plan: Plan) -> None:
    levels = ", ".join(f"{key} = {value}" for key, value in trial.levels.items())
    say(f"trial {trial.index} ({trial.name}): {levels}")
    try:
        carry_out(plan)
    except Diverged as error:
        warn(f"trial {trial.index} diverged at step {error.step}, and is left out")
        fact = {"step": error.step}
        on_first(lambda: write_json(plan.run.folder / DIVERGED_FILE, fact))


def _register(out: Path, base: Config, rows: list[Row], plan: Plan) -> None:
    """Describe the sweep, or check that this trial has the same records as those before it."""
    manifest, parts = plan.run.manifest, plan.parts
    groups = [*parts.train, *parts.validation], parts.test
    records = [sorted(member.model_dump_json() for member in group) for group in groups]
    digest = hashlib.sha256(json.dumps(records).encode()).hexdigest()
    with locked(out, wait=True):
        if earlier := _earlier_sweep(out, base, manifest.card):
            if earlier.records_sha256 != digest:
                raise other_records(out, manifest.data)
            return
        stored = _Stored(
            config=base,
            card=manifest.card,
            sweep=base.sweep,
            rows=tuple(rows),
            data=manifest.data,
            records_sha256=digest,
        )
        write_json(out / SWEEP_FILE, stored.model_dump(mode="json"))


def _conclude(trials: Sequence[Trial], out: Path) -> list[Outcome]:
    with locked(out, wait=True):
        outcomes = [o for trial in trials if (o := read_outcome(trial, _folder_of(trial, out)))]
        if len(outcomes) < len(trials):
            say(f"{out}: {len(outcomes)} of {len(trials)} trials have ended")
            return []
        if not (members := kept(outcomes)):
            raise EcgjaxError(
                f"{out}: every trial diverged; sweep lower values of optimizer.learning_rate "
                "into a new folder"
            )
        write_summary(outcomes, out)
        write_members(out, [member.folder for member in members])
        return outcomes


def _folder_of(trial: Trial, out: Path) -> Path:
    return out / "trials" / trial.name


def _earlier_sweep(out: Path, config: Config, card: Card) -> _Stored | None:
    if not is_begun(out, SWEEP_FILE):
        return None
    path = out / SWEEP_FILE
    stored = validate(_Stored, read_versioned(path, FORMAT_VERSION), f"{path}: damaged")

    def facts(config: Config, card: Card, sweep: Sweep) -> dict[str, Any]:
        design = sweep.model_dump(mode="json")
        return recipe_facts(config, card) | {f"sweep.{key}": design[key] for key in design}

    before = facts(stored.config, stored.card, stored.sweep)
    refuse_changes(out, "sweep", before, facts(config, card, config.sweep))
    return stored
