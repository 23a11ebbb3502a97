"""Python's garbage collector, tuned for commands and their workers. The library leaves it alone."""

import gc
from typing import Any

_WHILE_STARTING, _LATER = 500_000, 100_000  # objects between collections; imports make 300,000


def collect_seldom() -> None:
    """At Python's default, collecting takes a fifth of a short command, and finds nothing."""

    def after_first(*_: Any) -> None:
        gc.set_threshold(_LATER)
        gc.callbacks.remove(after_first)

    gc.set_threshold(_WHILE_STARTING)
    gc.callbacks.append(after_first)
