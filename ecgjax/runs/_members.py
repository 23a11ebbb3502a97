"""Opening a folder or a packed file as a list of runs: one, or an ensemble's members."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from pydantic import Field

from ecgjax._errors import EcgjaxError
from ecgjax._files import printable, write_json
from ecgjax.config._schema import Kind
from ecgjax.config._validation import Section, validate
from ecgjax.runs._packs import open_pack
from ecgjax.runs._run import Run, read_versioned
from ecgjax.runs._shipped import FOLDER, SHIPPED, is_pack, run_folder
from ecgjax.runtime._storage import Place

FORMAT_VERSION = 1
SWEEP_FILE = "sweep.json"
CROSSVALIDATION_FILE = "crossvalidation.json"
_FILE = "ensemble.json"

RunFolder = Place | None


class _Ensemble(Section):
    format_version: int = FORMAT_VERSION
    members: Annotated[tuple[str, ...], Field(min_length=1)]  # relative to the file


def write_members(folder: Path, members: Sequence[Path]) -> None:
    names = tuple(member.relative_to(folder).as_posix() for member in members)
    write_json(folder / _FILE, _Ensemble(members=names).model_dump())


def open_members(place: Place) -> list[Run]:
    if is_pack(folder := run_folder(place)):
        return open_pack(folder)
    path = folder / _FILE
    if path.exists():
        ensemble = validate(_Ensemble, read_versioned(path, FORMAT_VERSION), f"{path}: damaged")
        return [Run.open(folder / name) for name in ensemble.members]
    for name, study in ((SWEEP_FILE, "sweep"), (CROSSVALIDATION_FILE, "cross-validation")):
        if (folder / name).exists():
            raise EcgjaxError(f"{folder}: the {study} has not finished; run its command again")
    return [Run.open(folder)]


def open_single(place: Place) -> Run:
    first, *others = open_members(place)
    if others:
        raise EcgjaxError(f"{place}: is an ensemble of {1 + len(others)} runs; give one of them")
    return first


def open_runs(folder: RunFolder, kind: Kind, taker: str) -> list[Run]:
    """The runs in a run or sweep folder. Without a folder, the shipped model of that kind."""
    runs = open_members(FOLDER / SHIPPED[kind] if folder is None else folder)
    for run in runs:
        run.require(kind, taker)
    return runs


def short_names(runs: Sequence[Run]) -> list[str]:
    """Each run's folder name, with enough of its path to make the names unique."""
    folders = [Path(os.path.abspath(run.folder)) for run in runs]  # noqa: PTH100  # keeps links
    for depth in range(1, max(len(folder.parts) for folder in folders) + 1):
        names = [printable("/".join(folder.parts[-depth:])) for folder in folders]
        if len(set(names)) == len(names):
            break
    return names
