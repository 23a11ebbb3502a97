"""The training log: JSON lines, mirrored as TensorBoard events."""

import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ecgjax._files import write_text

Row = dict[str, float]

_FLUSH_EVERY_S = 10


def read_log(folder: Path) -> list[Row]:
    """A line that a kill cut short is passed over."""
    path = folder / "log.jsonl"
    rows = []
    for line in path.read_bytes().splitlines() if path.exists() else ():
        with suppress(ValueError):
            rows.append(json.loads(line))
    return [row for row in rows if isinstance(row, dict) and "step" in row]


@contextmanager
def open_log(folder: Path, trained: int, validated: int) -> Iterator[Callable[[int, Row], None]]:
    """Yields `log(step, values)`. What is about to be trained or validated again is dropped."""
    path = folder / "log.jsonl"
    kept = [r for r in read_log(folder) if r["step"] <= (trained if "loss" in r else validated)]
    write_text(path, "".join(json.dumps(row) + "\n" for row in kept))
    with path.open("a", buffering=1) as lines, _events(folder, trained + 1) as mirror:

        def log(step: int, values: Row) -> None:
            lines.write(json.dumps({"step": step, **values}) + "\n")
            mirror(step, values)

        yield log


@contextmanager
def _events(folder: Path, first_step: int) -> Iterator[Callable[[int, Row], None]]:
    """Written in this thread: on a full disk SummaryWriter's own dies, and its caller hangs."""
    from tensorboardX import event_file_writer, summary  # slow to import, and only training writes
    from tensorboardX.proto.event_pb2 import Event, SessionLog

    events = folder.absolute() / "tensorboard"
    events.mkdir(exist_ok=True)
    writer = event_file_writer.EventsWriter(str(events / "events"), f".{first_step}")
    flushed = time.monotonic()

    def write(step: int, **content: Any) -> None:
        writer.write_event(Event(wall_time=time.time(), step=step, **content))

    def mirror(step: int, values: Row) -> None:
        nonlocal flushed
        for name, value in values.items():
            write(step, summary=summary.scalar(name, value))
        if "loss" not in values or time.monotonic() - flushed > _FLUSH_EVERY_S:
            writer.flush()
            flushed = time.monotonic()

    write(first_step, session_log=SessionLog(status=SessionLog.START))  # hides steps done again
    try:
        yield mirror
    finally:
        writer.close()
