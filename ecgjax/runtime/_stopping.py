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
        self._on = placement()
        self._any = jax.jit(jnp.max, out_shardings=self._on.replicated)

    def agreed(self, failed: bool, under_way: Any) -> bool:
        """Whether any host got a signal or `failed`. All hosts get the same answer.

        On accelerators it comes two calls late, so that nobody waits for it. CPUs run independent
        programs in any order, and hosts that order their exchanges differently hang, so there
        the vote waits for the arrays `under_way` and is waited for.
        """
        wish = bool(self.signal or failed)
        if jax.process_count() == 1:
            return wish
        mine = put(np.full(jax.local_device_count(), wish, np.int32), self._on.by_batch)
        if jax.default_backend() == "cpu":
            jax.block_until_ready(under_way)
            return bool(self._any(mine).block_until_ready())
        self._votes.append(self._any(mine))
        return len(self._votes) > _POLLS_IN_FLIGHT and bool(self._votes.popleft())

    def check(self) -> None:
        """For work that a host does by itself."""
        if self.signal:
            raise Interrupted(self.signal)


@contextmanager
def catch_signals() -> Iterator[Stop]:
    """SIGTERM and Ctrl-C are only noted. A second Ctrl-C ends the process at once."""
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
