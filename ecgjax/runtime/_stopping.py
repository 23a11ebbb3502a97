"""Stopping on request, at the same step on every host."""

import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ecgjax._errors import Interrupted
from ecgjax.runtime._mesh import placement, put

_POLLS_IN_FLIGHT = 2


class Stop:
    def __init__(self) -> None:
        self.signal = 0  # the one that this host got
        self._votes: deque[jax.Array] = deque()
        self._placement = placement()
        self._any = jax.jit(jnp.max, out_shardings=self._placement.replicated)

    def agreed(self, failed: bool, under_way: Any) -> bool:
        """Whether any host got a signal or `failed`. All hosts get the same result.

        On accelerators it comes two calls late, so that nobody waits for it. On CPUs the vote is
        synchronous, and first waits for the arrays `under_way`. CPUs run independent programs in
        any order, and hosts that order their collectives differently hang.
        """
        stop = bool(self.signal or failed)
        if jax.process_count() == 1:
            return stop
        vote = put(np.full(jax.local_device_count(), stop, np.int32), self._placement.by_batch)
        if jax.default_backend() == "cpu":
            jax.block_until_ready(under_way)
            return bool(self._any(vote).block_until_ready())
        self._votes.append(self._any(vote))
        return len(self._votes) > _POLLS_IN_FLIGHT and bool(self._votes.popleft())

    def check(self) -> None:
        """Raise `Interrupted` if this host got a signal. Use it in work without collectives."""
        if self.signal:
            raise Interrupted(self.signal)


@contextmanager
def catch_signals() -> Iterator[Stop]:
    """Record SIGTERM and Ctrl-C instead of exiting. A second Ctrl-C ends the process at once."""
    stop = Stop()

    def note(number: int, _: FrameType | None) -> None:
        stop.signal = int(number)
        if number == signal.SIGINT:
            signal.signal(number, signal.SIG_DFL)

    allowed = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGTERM, signal.SIGINT) if allowed else ()
    before: dict[int, Callable | int | None] = {n: signal.signal(n, note) for n in numbers}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)
