"""A folder as the runs that it stands for: a run itself, or the members that a sweep kept."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from pydantic import Field

from ecgjax._errors import EcgjaxError
from ecgjax._files import write_json
from ecgjax.config._schema import Section, validate
from ecgjax.runs._run import Run, read_versioned

FORMAT_VERSION = 1
SWEEP_FILE = "sweep.json"
_FILE = "ensemble.json"


class _Ensemble(Section):
    format_version: int = FORMAT_VERSION
    members: Annotated[tuple[str, ...], Field(min_length=1)]  # relative to the file


def write_members(folder: Path, members: Sequence[Path]) -> None:
    names = tuple(member.relative_to(folder).as_posix() for member in members)
    write_json(folder / _FILE, _Ensemble(members=names).model_dump())


def open_members(folder: Path) -> list[Run]:
    folder = folder.expanduser()
    path = folder / _FILE
    if path.exists():
        ensemble = validate(_Ensemble, read_versioned(path, FORMAT_VERSION), f"{path}: damaged")
        return [Run.open(folder / name) for name in ensemble.members]
    if (folder / SWEEP_FILE).exists():
        raise EcgjaxError(f"{folder}: the sweep has not finished; run its command again")
    return [Run.open(folder)]
