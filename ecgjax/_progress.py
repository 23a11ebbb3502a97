"""Progress and warnings, on stderr."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta

from rich import progress as bars
from rich.console import Console

_LINE_EVERY_S = 15

Advance = Callable[[int, str], None]

_silent = False


@contextmanager
def silence() -> Iterator[None]:
    """For all hosts of a job but one."""
    global _silent
    _silent = True
    try:
        yield
    finally:
        _silent = False


def say(message: str) -> None:
    if not _silent:
        # With the terminal gone or the log's disk full, there may still be a checkpoint to save.
        with suppress(OSError):
            print(message, file=sys.stderr, flush=True)


def warn(message: str) -> None:
    say(f"warning: {message}")


@contextmanager
def progress(title: str, total: int, done: int = 0) -> Iterator[Advance]:
    """Yields `advance(count, detail)`. A terminal gets a bar; a log gets a line now and then."""
    bar = bars.Progress(
        bars.TextColumn(title),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TextColumn("{task.description}", markup=False),
        bars.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        speed_estimate_period=120,
    )
    task = bar.add_task("", total=total, completed=done)
    last_line = time.monotonic()

    def advance(count: int, detail: str) -> None:
        nonlocal last_line
        bar.update(task, advance=count, description=detail)
        if not bar.live.is_started and time.monotonic() - last_line >= _LINE_EVERY_S:
            last_line = time.monotonic()
            state = bar.tasks[0]
            left = state.time_remaining
            parts = [f"{title} {state.completed:.0f}/{total}", detail]
            parts.append(f"{timedelta(seconds=left)} left" if left else "")
            say("  ".join(filter(None, parts)))

    if sys.stderr.isatty() and not _silent:
        with bar:
            yield advance
    else:
        yield advance
