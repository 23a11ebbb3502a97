"""Progress and warnings, on stderr."""

import html
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from datetime import timedelta
from importlib import import_module
from typing import Any

from rich import progress as bars
from rich.console import Console

_LINE_EVERY_S, _CELL_EVERY_S = 15, 0.5

Advance = Callable[[int, str], None]

_silent = False


@contextmanager
def silence() -> Iterator[None]:
    """Suppress progress and warnings, as all but one host of a multi-host job do."""
    global _silent
    _silent = True
    try:
        yield
    finally:
        _silent = False


def say(message: str) -> None:
    if not _silent:
        # A closed terminal or a full log disk must not prevent saving a checkpoint.
        with suppress(OSError):
            print(message, file=sys.stderr, flush=True)


def warn(*messages: str) -> None:
    for message in messages:
        say(f"warning: {message}")


@contextmanager
def progress(title: str, total: int, done: int = 0) -> Iterator[Advance]:
    """Yield `advance(count, detail)`. Terminals and notebooks get a bar, logs periodic lines."""
    bar = bars.Progress(
        bars.TextColumn(title),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TextColumn("{task.description}", markup=False),
        bars.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),  # or rows for a file would go to the terminal
        speed_estimate_period=120,
    )
    task = bar.add_task("", total=total, completed=done)
    last_shown_at, cell = time.monotonic(), None
    show = _notebook_display()
    pause_s = _CELL_EVERY_S if show else _LINE_EVERY_S

    def advance(count: int, detail: str) -> None:
        nonlocal last_shown_at, cell
        bar.update(task, advance=count, description=detail)
        if not bar.live.is_started and time.monotonic() - last_shown_at >= pause_s:
            last_shown_at = time.monotonic()
            state = bar.tasks[0]
            left = state.time_remaining
            parts = [f"{title} {state.completed:.0f}/{total}", detail]
            parts.append(f"{timedelta(seconds=left)} left" if left else "")
            line = "  ".join(filter(None, parts))
            if not show:
                return say(line)
            meter = f'<progress value="{state.completed:.0f}" max="{total}"></progress>'
            content = {"text/plain": line, "text/html": f"{meter} {html.escape(line)}"}
            if cell:
                cell.update(content, raw=True)
            else:
                cell = show(content, raw=True, display_id=True)

    with bar if sys.stderr.isatty() and not (_silent or show) else nullcontext():
        yield advance
    if cell:
        cell.update({"text/plain": "", "text/html": ""}, raw=True)


def _notebook_display() -> Callable[..., Any] | None:
    """IPython's `display` inside a Jupyter kernel; None elsewhere, or when silenced."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    is_shown = hasattr(shell, "kernel") and not _silent
    return import_module("IPython.display").display if is_shown else None
