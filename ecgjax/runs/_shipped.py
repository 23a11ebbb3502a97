"""The runs that come with the package. scripts/ship.py puts them there."""

import os
from pathlib import Path

from ecgjax.config._schema import Task
from ecgjax.runs._members import open_members
from ecgjax.runs._run import Run

FOLDER = Path(__file__).resolve().parents[1] / "pretrained"
SHIPPED: dict[Task, str] = {"beats": "mitdb_interpatient", "denoising": "mitdb_denoiser"}

RunFolder = str | os.PathLike[str] | None


def open_runs(folder: RunFolder, task: Task, taker: str) -> list[Run]:
    """Those of a run's or a sweep's folder, or without one, ours."""
    runs = open_members(FOLDER / SHIPPED[task] if folder is None else Path(folder))
    for run in runs:
        run.require(task, taker)
    return runs
