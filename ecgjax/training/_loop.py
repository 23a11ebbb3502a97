"""The training loop."""

import math
import time
from collections import deque
from collections.abc import Callable
from contextlib import closing
from functools import partial

import jax
import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax._progress import Advance, progress, say, warn
from ecgjax.data._batches import TrainingBatches
from ecgjax.data._dataset import Dataset
from ecgjax.training._forward import Forward, stack
from ecgjax.training._log import Row, open_log
from ecgjax.training._mesh import placement
from ecgjax.training._optimizer import make_optimizer
from ecgjax.training._run import Parts, Run, slice_shape
from ecgjax.training._selection import Selection, validation_scores
from ecgjax.training._step import State, init_state, jit_step, make_step

_STEPS_IN_FLIGHT = 2
_LATEST_KEPT = 2


def fit(run: Run, dataset: Dataset, parts: Parts) -> Selection:
    """Train from the run's latest checkpoint, or from the start, until it is finished."""
    config, on = run.config, placement()
    batches = TrainingBatches(dataset, [member.id for member in parts.train], config)
    last_step = config.train.steps or config.train.epochs * batches.steps_per_epoch
    interval = config.train.eval_every or batches.steps_per_epoch
    optimizer = make_optimizer(config.optimizer, last_step)
    init_key, key = jax.random.split(jax.random.key(config.seed))
    init = partial(init_state, run.model, optimizer, slice_shape(config))

    state, selection = _resume(run, init, init_key, min(interval, last_step))
    if selection.finished:
        return selection
    state = jax.device_put(state, on.replicated)
    train_step = jit_step(make_step(run.model, optimizer), on)
    forward = Forward(run.model, config.preprocess)
    validation = [member.id for member in parts.validation]
    truth = [dataset.classes[name] for name in validation]

    with (
        open_log(run.folder, selection.step) as log,
        progress("training", last_step, selection.step) as advance,
        closing(batches.between(selection.step, last_step)) as stream,
    ):
        losses = _Losses(run, log, advance)
        for step, batch in enumerate(stream, selection.step + 1):
            state, loss = train_step(state, batch, key)
            losses.add(step, loss)
            if step % interval and step != last_step:
                continue
            losses.drain()
            host = jax.device_get(state)
            records = map(dataset.read, validation)
            (probabilities,) = forward(stack([host.variables]), records, len(validation))
            scores = validation_scores(probabilities, truth)
            _require_finite(run, step, scores["validation_loss"])
            log(step, scores)
            selection = selection.after(step, scores, config.train, last_step)
            _save(run, host, selection)
            if selection.finished:
                break
    return selection


def _resume(
    run: Run, init: Callable[[jax.Array], State], key: jax.Array, first_save: int
) -> tuple[State, Selection]:
    """The newest checkpoint that is intact. Anything newer will be trained again, identically."""
    steps = run.latest.steps()
    like = jax.eval_shape(init, key) if steps else None
    faults = []
    for step in reversed(steps):
        try:
            state = run.latest.load(step, like)
            selection = Selection.model_validate(run.latest.info(step))
            run.best.load(selection.best_step, state.variables)
        except EcgjaxError as error:
            faults.append(error)
            continue
        for fault in faults:
            warn(f"{str(fault).split(';')[0]}; going back to step {step}")
        run.latest.keep_only([kept for kept in steps if kept <= step])
        run.best.keep_only([kept for kept in run.best.steps() if kept <= selection.best_step])
        say(
            f"{run.folder} is already finished"
            if selection.finished
            else f"resuming at step {step}"
        )
        return state, selection
    if faults:
        raise faults[0]
    # A kill between the first two saves leaves a best checkpoint alone; no later one can be.
    if any(step > first_save for step in run.best.steps()):
        raise EcgjaxError(
            f"{run.latest.folder}: holds no checkpoint to resume from; the run can still be "
            "evaluated, or train into a new folder"
        )
    run.best.keep_only(())
    # It runs once, so optimising it would cost seconds and save nothing.
    return jax.jit(init, compiler_options={"xla_backend_optimization_level": 0})(key), Selection()


def _save(run: Run, state: State, selection: Selection) -> None:
    """In an order that leaves, wherever it is killed, a latest checkpoint and the best it names."""
    if selection.best_step == selection.step:
        run.best.save(selection.step, state.variables, selection.best)
    run.latest.save(selection.step, state, selection.model_dump())
    kept = run.latest.steps()[-_LATEST_KEPT:]
    run.latest.keep_only(kept)
    run.best.keep_only([run.latest.info(step)["best_step"] for step in kept])


def _require_finite(run: Run, step: int, loss: float) -> None:
    if not math.isfinite(loss):
        raise EcgjaxError(
            f"{run.folder}: the loss is not finite at step {step}; earlier checkpoints are kept; "
            "train into a new folder with a lower optimizer.learning_rate"
        )


class _Losses:
    """Reports each loss a few steps late, so that the devices never wait for the host."""

    def __init__(self, run: Run, log: Callable[[int, Row], None], advance: Advance) -> None:
        self._run, self._log, self._advance = run, log, advance
        self._pending: deque[tuple[int, jax.Array]] = deque()
        self._recent: deque[tuple[float, float]] = deque(maxlen=50)  # (time, loss)

    def add(self, step: int, loss: jax.Array) -> None:
        self._pending.append((step, loss))
        self.drain(_STEPS_IN_FLIGHT)

    def drain(self, leave: int = 0) -> None:
        while len(self._pending) > leave:
            step, result = self._pending.popleft()
            loss = float(result)
            _require_finite(self._run, step, loss)
            self._log(step, {"loss": loss})
            self._recent.append((time.monotonic(), loss))
            times, losses = zip(*self._recent, strict=True)
            detail = f"loss {np.mean(losses):.3f}"
            if times[-1] > times[0]:
                records = (len(times) - 1) * self._run.config.train.batch_size
                detail += f"  {records / (times[-1] - times[0]):.1f} records/s"
            self._advance(1, detail)
