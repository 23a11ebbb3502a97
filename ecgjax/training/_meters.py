"""The training loop's meters: loss, throughput, and time spent waiting for input."""

import math
import time
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import count

import jax
import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax._progress import Advance
from ecgjax.data.pipeline._examples import Batch
from ecgjax.runs._run import Run
from ecgjax.training._writer import Writer

_DISPATCHES_IN_FLIGHT = 2


class Diverged(EcgjaxError):
    def __init__(self, run: Run, what: str, step: int) -> None:
        super().__init__(
            f"{run.folder}: the {what} not finite at step {step}; earlier checkpoints are kept; "
            "train into a new folder with a lower optimizer.learning_rate or an optimizer.clip_norm"
        )
        self.step = step


class Losses:
    """Reports each loss a few steps late, so that the devices never wait for the host."""

    def __init__(self, run: Run, writer: Writer, advance: Advance) -> None:
        self._run, self._writer, self._advance = run, writer, advance
        self._pending: deque[tuple[int, jax.Array, int, Sequence[float]]] = deque()
        self._recent: deque[tuple[float, int, float]] = deque(maxlen=50)  # (time, step, loss)
        self.waiting = _InputWait()

    def add(self, step: int, losses: jax.Array, first: int, rates: Sequence[float]) -> None:
        """A dispatch that ends at `step`. Its losses start at `first`, in the flattened array."""
        self._pending.append((step, losses, first, rates))
        self.drain(_DISPATCHES_IN_FLIGHT)

    def drain(self, leave: int = 0) -> None:
        while len(self._pending) > leave:
            last, result, first, rates = self._pending.popleft()
            losses = np.asarray(result).ravel()[first : first + len(rates)].tolist()
            for step, loss, rate in zip(count(last + 1 - len(rates)), losses, rates):
                if not math.isfinite(loss):
                    jax.block_until_ready(list(self._pending))  # a sweep runs more collectives
                    raise Diverged(self._run, "loss is", step)
                self._writer.log(step, {"loss": loss, "learning_rate": rate}, step == last)
            self._recent.append((time.monotonic(), last, sum(losses) / len(losses)))
            times, steps, means = zip(*self._recent, strict=True)
            detail = f"loss {sum(means) / len(means):.3f}"
            if times[-1] > times[0]:
                examples = (last - steps[0]) * self._run.config.train.batch_size
                detail += f"  {examples / (times[-1] - times[0]):.1f} examples/s"
                detail += f"  {self.waiting.share:.0%} waiting for input"
            self._advance(len(rates), detail)


class _InputWait:
    """The fraction of recent step time spent waiting for the input pipeline."""

    def __init__(self) -> None:
        self._steps: deque[tuple[float, float]] = deque(maxlen=200)  # (waited, total) seconds
        self._requested_at: float | None = None
        self._waited = 0.0

    def next(self, stream: Iterator[Batch]) -> Batch:
        now = time.monotonic()
        if self._requested_at is not None:
            self._steps.append((self._waited, now - self._requested_at))
        batch = next(stream)
        self._requested_at, self._waited = now, time.monotonic() - now
        return batch

    def pause(self) -> None:
        """Leave the time until the next batch out of the measurement."""
        self._requested_at = None

    @property
    def share(self) -> float:
        waited, total = map(sum, zip((0, 1e-9), *self._steps, strict=True))
        return waited / total
