"""The training log: JSON lines, mirrored as TensorBoard events."""

import json
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from ecgjax._files import write_text

Row = dict[str, float]


def read_log(folder: Path) -> list[Row]:
    """A line that a kill cut short is passed over."""
    path = folder / "log.jsonl"
    rows = []
    for line in path.read_bytes().splitlines() if path.exists() else ():
        with suppress(ValueError):
            rows.append(json.loads(line))
    return [row for row in rows if isinstance(row, dict) and "step" in row]


@contextmanager
def open_log(folder: Path, resumed_step: int) -> Iterator[Callable[[int, Row], None]]:
    """Yields `log(step, values)`. Steps that are about to be trained again are dropped first."""
    from tensorboardX import SummaryWriter  # slow to import, and only training writes

    path = folder / "log.jsonl"
    kept = [row for row in read_log(folder) if row["step"] <= resumed_step]
    write_text(path, "".join(json.dumps(row) + "\n" for row in kept))
    events = SummaryWriter(str(folder.absolute() / "tensorboard"), purge_step=resumed_step + 1)
    with closing(events), path.open("a", buffering=1) as lines:

        def log(step: int, values: Row) -> None:
            lines.write(json.dumps({"step": step, **values}) + "\n")
            for name, value in values.items():
                events.add_scalar(name, value, step)

        yield log
