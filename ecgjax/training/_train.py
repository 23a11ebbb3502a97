"""Starting or resuming a run: everything around the loop."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import jax

from ecgjax._files import write_csv
from ecgjax._progress import say, warn
from ecgjax.config._card import Card
from ecgjax.config._schema import Config
from ecgjax.config._training_keys import Train, is_user_code
from ecgjax.data._splits import PARTS
from ecgjax.data.pipeline._sampling import DRAWS_VERSION
from ecgjax.io._skipped import by_cause, write_skipped
from ecgjax.runs._run import Run
from ecgjax.runs._selection import Selection
from ecgjax.runs._user_code import store_model
from ecgjax.runs._weight_files import Arrays
from ecgjax.runtime._accelerators import idle_accelerators, input_processes
from ecgjax.runtime._hosts import (
    gather,
    is_first,
    on_first,
    processes_here,
    processes_on_these_cores,
    require_same,
    together,
)
from ecgjax.runtime._lock import locked
from ecgjax.runtime._storage import location
from ecgjax.tasks._parts import Parts
from ecgjax.training._custom_traces import refuse_other_code, traces_of
from ecgjax.training._job import Job
from ecgjax.training._loop import choose_layout, fit
from ecgjax.training._out_folder import data_changed_error, is_begun, recipe_facts, refuse_changes
from ecgjax.training._setup import (
    Plan,
    check_batch_size,
    check_model,
    make_plan,
    with_model_defaults,
)
from ecgjax.training._transfer import leak_notes, open_pretrained
from ecgjax.training._writer import Callback


def train(
    config: Config,
    card: Card,
    folders: Sequence[Path],
    out: Path,
    callbacks: Sequence[Callback] = (),
) -> tuple[Run, Selection]:
    """Start or resume the run in `out`. Nothing is written until the input passes its checks."""
    check_batch_size(config)
    plan = plan_run(config, card, folders, location(out))
    return plan.run, run_plan(plan, callbacks)


def plan_run(config: Config, card: Card, folders: Sequence[Path], out: Path) -> Plan:
    config = with_model_defaults(config, card)
    # These may change on resuming, but they decide which collectives a host runs.
    keys = "checkpoint_every", "data_on_device", "steps_per_dispatch"
    lockstep = {f"train.{key}": getattr(config.train, key) for key in keys} | {
        "model": config.model
    }
    require_same({"--out": out, **recipe_facts(config, card), **lockstep})
    check_model(config, card)

    def earlier_settings() -> list:
        run = _earlier_run(out, config, card)
        if not run:
            return [[], DRAWS_VERSION, None, []]
        baseline = list(map(list, run.manifest.baseline))  # which another CPU would fit otherwise
        return [list(run.manifest.data), run.manifest.draws, list(run.manifest.hidden), baseline]

    before, draws, hidden, baseline = on_first(earlier_settings)
    if before and not folders and not config.data.simulate:
        folders = [location(folder) for folder in before]
    with together():
        plan = make_plan(config, card, folders, out, draws, hidden, tuple(map(tuple, baseline)))
    require_same({"the records' digest": plan.run.manifest.split_sha256[:12]})
    return plan


def run_plan(plan: Plan, callbacks: Sequence[Callback] = ()) -> Selection:
    (job,) = run_plans([plan], callbacks=callbacks)
    if job.diverged:
        raise job.diverged
    return job.selection


def run_plans(
    plans: Sequence[Plan], side_by_side: bool = False, callbacks: Sequence[Callback] = ()
) -> list[Job]:
    """Train runs until each has finished or diverged. Those `side_by_side` share a step."""
    settings, neighbours = plans[0].run.config.train, processes_here()
    processes = input_processes(settings.processes, processes_on_these_cores() * len(plans))
    readers, jobs = neighbours * max(processes, 1) * len(plans), []
    with ExitStack() as held:
        for plan in plans:
            with together():
                pretrained = _begin(plan, held) if is_first() else None
            jobs.append(Job(plan.run, plan.setup, pretrained, readers, callbacks))
        left = [job for job in jobs if not job.has_ended]
        if side_by_side and left and (layout := choose_layout(left, side_by_side)):
            _announce_machine(settings, len(left), processes, neighbours)
            fit(left, layout, processes)
        for job in (job for job in left if not job.has_ended):
            check_batch_size(job.run.config)
            _announce_machine(settings, 0, processes, neighbours)
            layout = choose_layout([job])
            assert layout
            fit([job], layout, processes)
    return jobs


def _begin(plan: Plan, held: ExitStack) -> Arrays | None:
    """Lock the run folder and write its manifest. Return the weights of `train.init_from`."""
    out, manifest, parts = plan.run.folder, plan.run.manifest, plan.setup.division.parts
    source = manifest.config.train.init_from
    # Once a run has a checkpoint, it no longer needs the pretrained run.
    base = open_pretrained(source, plan.run) if source and not plan.run.latest.steps() else None
    traces = traces_of(plan.run)

    held.enter_context(locked(out, "another job is training it; wait, or choose a new --out"))
    earlier = _earlier_run(out, manifest.config, manifest.card)  # another job may have come first
    inherited = base.seen if base else earlier.parts.inherited if source and earlier else ()
    parts = parts.model_copy(update={"inherited": inherited})
    if earlier and earlier.manifest.split_sha256 != parts.digest():
        raise data_changed_error(out, manifest.data)
    if earlier:
        refuse_other_code(earlier, plan.run, traces)
    changes = {
        "config": manifest.config.resuming((earlier or plan.run).config),
        "traces": (earlier.manifest.traces if earlier else {}) | traces,
        "split_sha256": parts.digest(),
        "notes": (*manifest.notes, *leak_notes(parts)),
        "imported": base.is_imported if base else (earlier or plan.run).manifest.imported,
        "versions": (earlier or plan.run).manifest.versions,
    }
    run = Run(out, manifest.model_copy(update=changes))
    run.write(parts)
    if is_user_code(manifest.config.model.name):
        store_model(manifest.config.model.name, out)
    _announce(run, parts)
    if base:
        write_csv(out / "init_from.csv", ["variable", "source", "status"], base.matched.rows())
        say(f"from {source}: {base.matched}")
    return base.matched.weights if base else None


def _earlier_run(out: Path, config: Config, card: Card) -> Run | None:
    """The run that `out` already holds, if any. A run of another recipe is refused."""
    if not is_begun(out, "run.json"):
        return None
    run = Run.open(out)
    before = recipe_facts(with_model_defaults(run.config, run.manifest.card), run.manifest.card)
    refuse_changes(out, "run", before, recipe_facts(config, card))
    return run


def _announce(run: Run, parts: Parts) -> None:
    left_out = run.manifest.left_out
    listed = write_skipped(left_out, run.folder)
    if left_out:
        warn(f"skipped {len(left_out)} record(s), all listed in {listed}")
        for line in by_cause(left_out):
            say(f"  {line}")
    for note in run.manifest.notes:
        warn(note)
    sizes = ", ".join(f"{len(getattr(parts, split))} {split}" for split in PARTS)
    if any(member.beats for member in parts.train):
        counts = (sum(len(member.beats) for member in getattr(parts, split)) for split in PARTS)
        sizes += " (beats: {:,}, {:,} and {:,})".format(*counts)
    say(f"records: {sizes}")


def _announce_machine(settings: Train, side_by_side: int, readers: int, neighbours: int) -> None:
    device, devices = jax.local_devices()[0], side_by_side or jax.device_count()
    hosts = f" of {jax.process_count()} processes" if jax.process_count() > 1 else ""
    kind = (
        ""
        if device.platform == "cpu"
        else f" ({device.device_kind}, {settings.matmul_precision} matmuls)"
    )
    load = "one trial" if side_by_side else f"{settings.batch_size // devices} examples"
    feed = f"{readers} process(es)" if readers else f"{settings.workers} thread(s)"
    say(
        f"running on {devices} {device.platform} device(s){hosts}{kind}, in "
        f"{settings.precision}, with {load} on each and {feed} for input"
    )
    warn(*dict.fromkeys(text for texts in gather(idle_accelerators(neighbours)) for text in texts))
    if device.platform == "cpu" and settings.precision == "bfloat16":
        warn("bfloat16 can be several times slower than float32 on a CPU; set train.precision")
