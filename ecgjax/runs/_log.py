"""The training log: JSON lines, mirrored as TensorBoard events."""

import json
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from ecgjax._files import write_text
from ecgjax.runtime._storage import copy_file, files_below, in_bucket, scratch_folder

Row = dict[str, float]

_FLUSH_EVERY_S = 10


def read_log(folder: Path) -> list[Row]:
    """The log's rows. A line truncated by a killed process is skipped."""
    path = folder / "log.jsonl"
    rows = []
    for line in path.read_bytes().splitlines() if path.exists() else ():
        with suppress(ValueError):
            rows.append(json.loads(line))
    return [row for row in rows if isinstance(row, dict) and "step" in row]


class Log:
    """The log's writer. A bucket cannot append, so its log is local, and `store` uploads it.

    On resuming, rows are dropped if their steps will be trained or validated again.
    """

    def __init__(self, folder: Path, trained: int, validated: int) -> None:
        from tensorboardX.event_file_writer import EventsWriter  # slow to import
        from tensorboardX.proto.event_pb2 import SessionLog

        self._target, self._lock = folder, threading.Lock()
        rows = read_log(folder)
        kept = [row for row in rows if row["step"] <= (trained if "loss" in row else validated)]
        with ExitStack() as files:
            here = files.enter_context(scratch_folder()) if in_bucket(folder) else folder
            self.folder, events = here, here.absolute() / "tensorboard"
            write_text(here / "log.jsonl", "".join(json.dumps(row) + "\n" for row in kept))
            self._lines = files.enter_context((here / "log.jsonl").open("a", buffering=1))
            events.mkdir(exist_ok=True)
            # Not SummaryWriter: on a full disk its thread dies, and its caller hangs.
            self._events = EventsWriter(str(events / "events"), f".{trained + 1}")
            files.callback(self._events.close)
            self._event(trained + 1, session_log=SessionLog(status=SessionLog.START))
            self._flushed, self._files = time.monotonic(), files.pop_all()
        self._stored: dict[str, int] = {}

    def write(self, step: int, values: Row, is_plotted: bool = True) -> None:
        """Write a row. An event takes longer than a small step, so only some are plotted."""
        from tensorboardX.summary import scalar

        with self._lock:
            self._lines.write(json.dumps({"step": step, **values}) + "\n")
            for name, value in values.items() if is_plotted else ():
                self._event(step, summary=scalar(name, value))
            if "loss" not in values or time.monotonic() - self._flushed > _FLUSH_EVERY_S:
                self._events.flush()
                self._flushed = time.monotonic()

    def store(self) -> None:
        """Upload the log, from any thread. Done before each checkpoint, so it has no gaps."""
        if self.folder == self._target:
            return
        with self._lock:
            self._events.flush()
            sizes = {name: file.stat().st_size for name, file in files_below(self.folder).items()}
        for name, _ in sizes.items() - self._stored.items():
            copy_file(self.folder / name, self._target / name)
        self._stored = sizes

    def close(self) -> None:
        with self._files:
            self.store()

    def _event(self, step: int, **content: Any) -> None:
        from tensorboardX.proto.event_pb2 import Event

        self._events.write_event(Event(wall_time=time.time(), step=step, **content))
