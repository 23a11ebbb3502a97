"""One run's progress through its steps: its batches, learning rates, validations and saves."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack

import jax
import numpy as np

from ecgjax._progress import Advance
from ecgjax.data.pipeline._examples import Batch
from ecgjax.data.pipeline._pipeline import Feed, Pipeline
from ecgjax.runs._run import Run
from ecgjax.runs._weight_files import Arrays
from ecgjax.runtime._hosts import together
from ecgjax.tasks._setup import Setup
from ecgjax.training._devices import Dispatch
from ecgjax.training._meters import Diverged, Losses
from ecgjax.training._optimizer import learning_rate
from ecgjax.training._program import Knobs, knobs_of, program_of
from ecgjax.training._resume import starting_point
from ecgjax.training._step import State
from ecgjax.training._validation import Validator
from ecgjax.training._writer import Callback, Writer


class Job:
    """A run at its latest checkpoint, or at its start. `readers` share this machine's memory."""

    def __init__(
        self,
        run: Run,
        setup: Setup,
        pretrained: Arrays | None,
        readers: int,
        callbacks: Sequence[Callback] = (),
    ) -> None:
        settings, records = run.config.train, len(setup.division.parts.train)
        self.run, self._config, self._callbacks = run, run.config, callbacks
        with together():
            share = jax.process_index(), jax.process_count()
            self.pipeline = Pipeline(
                setup.examples(readers), run.config, *share, run.manifest.draws
            )
        self.last_step = settings.total_steps(self.pipeline.steps_per_epoch, records)
        self._interval = settings.eval_every or self.pipeline.steps_per_epoch
        self.program = program_of(run.config, run.model, run.task, setup.over_known)
        self.knobs, self._rate_scale = knobs_of(run.config, run.model), settings.rate_scale(records)
        truth = setup.dataset.truth(setup.division.labelled)
        self.state, self.selection = starting_point(
            run, self.program, min(self._interval, self.last_step), pretrained, truth
        )
        self.step = self._first_step = self._copied_step = int(self.state.step)
        self.diverged: Diverged | None = None
        self._validator = Validator(run, setup.division)

    def start(
        self,
        held: ExitStack,
        feed: Feed,
        processes: int,
        fetch: Callable[[], State],
        advance: Advance,
    ) -> None:
        """Open the log and the batches. `fetch` copies this run's state from its devices."""
        self._feed, self._fetch = feed, fetch
        self.writer = held.enter_context(
            Writer(self.run, self.step, self.selection, self._callbacks)
        )
        self._losses = Losses(self.run, self.writer, advance)
        batches = self.pipeline.between(self.step, self.last_step, processes, feed)
        self._stream: Iterator[Batch] = held.enter_context(batches)
        self._batch: Batch = {}
        self._rates: list[float] = []

    @property
    def has_ended(self) -> bool:
        return bool(self.diverged or self.selection.finished)

    @property
    def _next_validation(self) -> int:
        return min(self.selection.validated + self._interval, self.last_step)

    def next_dispatch(self) -> Dispatch:
        """The steps up to the next validation or save, or as many as the feed has in hand.

        A run that has ended beside others repeats a batch, whose result is never read.
        """
        size, every = self._feed.steps, self._config.train.checkpoint_every or self.last_step
        first = (self.step - self._first_step) % size
        until = min(
            self.step + size - first, self._next_validation, (self.step // every + 1) * every
        )
        steps = range(0) if self.has_ended else range(self.step, until)
        if steps and not first:
            self._batch = self._losses.waiting.next(self._stream)
        self._batch = self._batch or self.pipeline.sent(self._feed)[0]
        self._rates = [self._learning_rate(step) for step in steps]
        knobs = Knobs._make(np.full(size, x) for x in self.knobs)
        knobs.learning_rate[first : first + len(steps)] = self._rates
        probing = self._config.train.probe_first * self.last_step
        knobs.trunk_rate[self.step - first + np.arange(size) < probing] = 0
        if self._feed.form != "indices":
            return Dispatch(self._batch, Knobs._make(x[0] for x in knobs))
        return Dispatch(self._batch, knobs, np.array([first, first + len(steps)], np.int32))

    def _learning_rate(self, step: int) -> float:
        plateaus, epochs = self.selection.plateaus, step // self.pipeline.steps_per_epoch
        rate = learning_rate(self._config.optimizer, step, self.last_step, plateaus, epochs)
        return rate * self._rate_scale

    def after_dispatch(self, losses: jax.Array, index: int) -> None:
        """Count the steps of `next_dispatch`. This run's `losses` are the `index`-th row."""
        if self.step == self._first_step:  # its time includes compilation
            self._losses.waiting.pause()
        first = index * self._feed.steps + (self.step - self._first_step) % self._feed.steps
        self.step += len(self._rates)
        self._losses.add(self.step, losses, first, self._rates)
        every = self._config.train.checkpoint_every
        if every and self.step % every == 0 and self.step < self._next_validation:
            self.save()

    def validate_if_due(self, check: Callable[[], None]) -> None:
        if self.step < self._next_validation:
            return
        state, waiting = self._host_state(), self._losses.waiting
        waiting.pause()
        if not (result := self._validator(state.average or state.variables, check)):
            raise Diverged(self.run, "validation loss is", self.step)
        scores, tuned = result.scores, (result.thresholds, result.calibration, result.risks)
        self.writer.log(self.step, scores | {"input_wait": round(waiting.share, 4)})
        self.selection = self.selection.after(
            self.step, scores, self._config, self.last_step, *tuned
        )
        self.save()

    def save(self) -> None:
        self.writer.save(self._host_state(), self.selection)

    def _host_state(self) -> State:
        if self._copied_step != self.step:
            self._losses.drain()
            self.state, self._copied_step = self._fetch(), self.step
            if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(self.state)):
                raise Diverged(self.run, "weights are", self.step)
        return self.state
