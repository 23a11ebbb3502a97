"""The training loop, which all hosts run in lockstep."""

from collections.abc import Iterator, Sequence
from contextlib import closing, suppress

import jax
import numpy as np

from ecgjax._errors import Interrupted
from ecgjax._progress import progress, say
from ecgjax.data.pipeline._examples import Batch
from ecgjax.data.pipeline._pipeline import Pipeline
from ecgjax.runs._run import Run
from ecgjax.runs._selection import Selection
from ecgjax.runs._weight_files import Arrays
from ecgjax.runtime._accelerators import input_processes
from ecgjax.runtime._hosts import (
    gather,
    is_first,
    processes_here,
    processes_on_these_cores,
    together,
)
from ecgjax.runtime._mesh import placement, put
from ecgjax.runtime._profiler import Profiler
from ecgjax.runtime._stopping import Stop, catch_signals
from ecgjax.tasks._setup import Setup
from ecgjax.training._meters import Diverged, Losses
from ecgjax.training._optimizer import learning_rate
from ecgjax.training._program import Program, jit_step, knobs_of, program_of
from ecgjax.training._resume import starting_point
from ecgjax.training._step import State
from ecgjax.training._validation import Validator
from ecgjax.training._writer import Callback, Writer


def fit(
    run: Run, setup: Setup, pretrained: Arrays | None, callbacks: Sequence[Callback] = ()
) -> Selection:
    """Train a run to its end, from its latest checkpoint or from the start."""
    settings = run.config.train
    neighbours, draws = processes_here(), run.manifest.draws
    processes = input_processes(settings.processes, processes_on_these_cores())
    with together():
        examples = setup.examples(neighbours * max(processes, 1))
        batches = Pipeline(examples, run.config, jax.process_index(), jax.process_count(), draws)
    last_step = settings.total_steps(batches.steps_per_epoch, len(setup.division.parts.train))
    interval = settings.eval_every or batches.steps_per_epoch
    program = program_of(run.config, run.model, run.task, setup.over_known)
    truth = setup.dataset.truth(setup.division.labelled)
    state, selection = starting_point(run, program, min(interval, last_step), pretrained, truth)
    if selection.finished:
        return selection

    first_step, validator = int(state.step), Validator(run, setup.division)
    with (
        catch_signals() as stop,
        Writer(run, first_step, selection, callbacks) as writer,
        progress("training", last_step, first_step) as advance,
        batches.between(first_step, last_step, processes) as stream,
        closing(Profiler(writer.folder, settings.profile and is_first())) as profiler,
    ):
        losses = Losses(run, writer, advance)
        scale = settings.rate_scale(len(setup.division.parts.train))
        loop = _Loop(
            run, program, state, selection, last_step, scale, writer, losses, stop, profiler
        )
        with suppress(Interrupted):
            while not loop.selection.finished:
                until = min(loop.selection.validated + interval, last_step)
                loop.train(stream, until, batches.steps_per_epoch)
                loop.validate(validator)
                loop.save()
        loop.save()
        writer.wait()
        received = max(gather(stop.signal))
    if received:
        say(f"{run.folder}: stopped and saved at step {loop.step}; the same command resumes")
        raise Interrupted(received)
    return loop.selection


class _Loop:
    def __init__(
        self,
        run: Run,
        program: Program,
        state: State,
        selection: Selection,
        last_step: int,
        rate_scale: float,
        writer: Writer,
        losses: Losses,
        stop: Stop,
        profiler: Profiler,
    ) -> None:
        self.step, self.selection = int(state.step), selection
        self._first_step, self._rate_scale = self.step, rate_scale
        self._run, self._config, self._last_step = run, run.config, last_step
        self._writer, self._losses, self._stop, self._profiler = writer, losses, stop, profiler
        self._placement, self._waiting = placement(), losses.waiting
        self._state = put(state, self._placement.replicated)
        self._copy, self._copied_step = state, self.step
        self._take_step = jit_step(program, self._placement)
        self._knobs = knobs_of(run.config, run.model)

    def train(self, stream: Iterator[Batch], until: int, steps_per_epoch: int) -> None:
        settings, every = self._config.optimizer, self._config.train.checkpoint_every
        while self.step < until:
            if self._stop.agreed(self._writer.failed, self._state.step):
                raise Interrupted(self._stop.signal)
            plateaus, epochs = self.selection.plateaus, self.step // steps_per_epoch
            rate = learning_rate(settings, self.step, self._last_step, plateaus, epochs)
            rate *= self._rate_scale
            knobs = self._knobs._replace(learning_rate=np.float32(rate))
            if self.step < self._config.train.probe_first * self._last_step:
                knobs = knobs._replace(trunk_rate=np.float32(0))
            batch = put(self._waiting.next(stream), self._placement.by_batch)
            self._state, loss = self._take_step(self._state, batch, knobs)
            self.step += 1
            if self.step == self._first_step + 1:  # its time includes compilation
                self._waiting.pause()
            self._losses.add(self.step, loss, rate)
            self._profiler.after_step(loss)
            if every and self.step % every == 0 and self.step < until:
                self.save()

    def validate(self, validator: Validator) -> None:
        state = self._host_state()
        self._waiting.pause()
        if not (result := validator(state.average or state.variables, self._stop.check)):
            raise Diverged(self._run, "validation loss is", self.step)
        scores, tuned = result.scores, (result.thresholds, result.calibration, result.risks)
        self._writer.log(self.step, scores | {"input_wait": round(self._waiting.share, 4)})
        self.selection = self.selection.after(
            self.step, scores, self._config, self._last_step, *tuned
        )

    def save(self) -> None:
        self._writer.save(self._host_state(), self.selection)

    def _host_state(self) -> State:
        """The state copied to the host, since the next step overwrites the device buffers."""
        if self._copied_step != self.step:
            self._losses.drain()
            self._copy = jax.tree.map(np.array, jax.device_get(jax.block_until_ready(self._state)))
            self._copied_step = self.step
            if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(self._copy)):
                raise Diverged(self._run, "weights are", self.step)
        return self._copy
