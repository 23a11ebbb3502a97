"""The training loop, which all hosts run in lockstep. So do runs that train side by side."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from functools import partial

import jax

from ecgjax._errors import Interrupted
from ecgjax._progress import progress, say, warn
from ecgjax.data.pipeline._packed import why_not_packed
from ecgjax.runtime._hosts import gather, is_first, processes_here, together
from ecgjax.runtime._mesh import placement
from ecgjax.runtime._profiler import Profiler
from ecgjax.runtime._stopping import Stop, catch_signals
from ecgjax.training._devices import (
    Devices,
    Layout,
    bytes_of,
    feeds,
    host_has_room,
    largest_tables,
    layout_of,
)
from ecgjax.training._job import Job
from ecgjax.training._meters import Diverged


def choose_layout(jobs: Sequence[Job], side_by_side: bool = False) -> Layout | None:
    """The best layout that fits on every host. None if these jobs do not fit side by side."""
    first, config = jobs[0], jobs[0].run.config
    on = placement(jax.devices()[: len(jobs)] if side_by_side else None)
    packed = [job.pipeline.packed for job in jobs if job.pipeline.packed]
    tables, neighbours = largest_tables(packed) if packed else {}, processes_here()
    choices = feeds(config, tables, on.platform, 1 if side_by_side else jax.device_count())
    for feed in choices:
        layout = layout_of(first.program, config, on, feed, side_by_side)
        if (is_last := feed == choices[-1]) and not side_by_side:
            return layout
        fits = is_last or host_has_room(tables, neighbours)
        fits = fits and layout.fits(first.pipeline, config.train.batch_size, first.knobs, tables)
        if all(gather(fits)):
            return layout
    return None


def fit(jobs: Sequence[Job], layout: Layout, processes: int) -> None:
    """Train each job until it finishes or diverges. Each has `processes` to make its batches."""
    _announce(jobs, layout)
    with together():
        packed = [job.pipeline.packed for job in jobs if job.pipeline.packed]
        devices = Devices(layout, [job.state for job in jobs], packed)
    done, total = sum(job.step for job in jobs), sum(job.last_step for job in jobs)
    with catch_signals() as stop, progress("training", total, done) as advance, ExitStack() as held:
        for index, job in enumerate(jobs):
            job.start(held, layout.feed, processes, partial(devices.host_state, index), advance)
        is_profiled = jobs[0].run.config.train.profile and is_first()
        profiler = held.enter_context(closing(Profiler(jobs[0].writer.folder, is_profiled)))
        with suppress(Interrupted):
            _train(jobs, devices, stop, profiler)
        _each(jobs, lambda _, job: job.save())
        for job in jobs:
            job.writer.wait()
        received = max(gather(stop.signal))
    if received:
        for job in (job for job in jobs if not job.diverged):
            say(f"{job.run.folder}: stopped and saved at step {job.step}; the same command resumes")
        raise Interrupted(received)


def _train(jobs: Sequence[Job], devices: Devices, stop: Stop, profiler: Profiler) -> None:
    while True:
        _each(jobs, lambda _, job: job.validate_if_due(stop.check))
        if all(job.has_ended for job in jobs):
            return
        if stop.agreed(any(job.writer.failed for job in jobs), devices.under_way):
            raise Interrupted(stop.signal)
        losses = devices.run([job.next_dispatch() for job in jobs])
        _each(jobs, lambda index, job: job.after_dispatch(losses, index))  # noqa: B023
        profiler.after_step(losses)


def _each(jobs: Sequence[Job], act: Callable[[int, Job], None]) -> None:
    """Act on the jobs that go on. One that diverges ends there, and leaves the others be."""
    for index, job in enumerate(jobs):
        try:
            if not job.has_ended:
                act(index, job)
        except Diverged as error:
            job.diverged = error


def _announce(jobs: Sequence[Job], layout: Layout) -> None:
    config, (form, steps) = jobs[0].run.config, layout.feed
    if layout.is_resident:
        size = bytes_of(largest_tables([x for job in jobs if (x := job.pipeline.packed)]))
        say(f"the records stay on each device ({size / 2**20:,.0f} MiB); {steps} step(s) at a time")
    elif form == "16 bits":
        say("the records are streamed in 16 bits, and augmented on the device")
    elif config.train.data_on_device:
        cause = why_not_packed(config) or "this kind of run"
        warn(f"train.data_on_device is ignored, as {cause} needs the host to make each example")
    else:
        say("the host makes the batches")
