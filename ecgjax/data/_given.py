"""Resolves the Python API's `data` argument: folders, a card's name, or Records in memory."""

import hashlib
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax._files import csv_line, write_text
from ecgjax.config._recipes import load_card, shipped
from ecgjax.io._demographics import OVER_89_CODE, Over89
from ecgjax.io._record import SIMULATOR, Record
from ecgjax.io.labels._column_roles import labels_in
from ecgjax.runtime._cache import cache_folder
from ecgjax.runtime._lock import locked
from ecgjax.runtime._storage import Place, location, remove

Data = Place | Record | Iterable[Place] | Iterable[Record] | None

_COMPLETE = ".complete"


class Given(NamedTuple):
    folders: list[Path]
    order: Sequence[str] = ()  # the ids of Records, as they were given


def locate_data(data: Data) -> Given:
    if data is None:
        return Given([])
    if is_card(data):
        return Given([_downloaded(str(data))])
    items = [data] if isinstance(data, str | os.PathLike | Record) else list(data)
    if not items:
        raise EcgjaxError("data is empty; give a folder, a card's name or Records")
    if len(records := [item for item in items if isinstance(item, Record)]) == len(items):
        return _write_records(records)
    if len(places := [location(i) for i in items if isinstance(i, str | os.PathLike)]) == len(
        items
    ):
        return Given(places)
    raise EcgjaxError(
        "data must be folders or Records; make each array a Record(signal, fs, leads)"
    )


def is_card(data: Data) -> bool:
    """Whether `data` names a shipped card. An existing folder of that name takes precedence."""
    return isinstance(data, str) and data in shipped("datasets") and not Path(data).is_dir()


def _downloaded(name: str) -> Path:
    from ecgjax.data._download import download_card

    folder = cache_folder() / "databases" / name
    if not (folder / _COMPLETE).exists():
        download_card(name, load_card(name), folder)
        (folder / _COMPLETE).touch()
    return folder


def _write_records(records: Sequence[Record]) -> Given:
    """Write Records to a cache folder named by their hash, so a run resumes and scores as usual."""
    names = _file_names(records)
    table, digest = _labels_csv(names, records), hashlib.sha256()
    for record in records:
        digest.update(repr((record.signal.shape, _metadata(record))).encode())
        digest.update(record.signal.data)
    digest.update(table.encode(errors="replace"))
    folder = cache_folder() / "records" / digest.hexdigest()[:20]
    with locked(folder.parent, topic=folder.name):
        if not (folder / _COMPLETE).exists():
            remove(folder)
            folder.mkdir()
            for name, record in zip(names, records, strict=True):
                np.savez(folder / f"{name}.npz", signal=record.signal, **_metadata(record))
            write_text(folder / "labels.csv", table)
            (folder / _COMPLETE).touch()
    return Given([folder], names)


def _file_names(records: Sequence[Record]) -> list[str]:
    """The records' names, made safe for files. If any two clash, all get their index appended."""
    names = [re.sub(r"^\W|[^\w.-]", "_", str(record.name))[:150] or "record" for record in records]
    if len({name.casefold() for name in names}) == len(names):
        return names
    return [f"{name}-{index}" for index, name in enumerate(names)]


def _metadata(record: Record) -> dict[str, Any]:
    fields = {"fs": record.fs, "units": "mV", "leads": list(record.leads)}
    return fields | ({"source": SIMULATOR} if record.simulated else {})


def _cells(record: Record) -> dict[str, Any]:
    """The record's further columns of the label table."""
    covariates = {key: x for key, x in record.covariates.items() if key not in ("age", "sex")}
    return covariates | dict(record.targets)


def _labels_csv(names: Sequence[str], records: Sequence[Record]) -> str:
    targets = list(dict.fromkeys(key for record in records for key in _cells(record)))
    lines = [csv_line(["record", "labels", "patient", "age", "sex", *targets])]
    for name, record in zip(names, records, strict=True):
        labels = [str(label) for label in record.labels]
        if odd := [label for label in labels if len(labels_in(label)) > 1]:
            raise EcgjaxError(f"{record.name}: the label '{odd[0]}' reads as several; rename it")
        age = OVER_89_CODE if isinstance(record.age, Over89) else record.age
        person = None if record.patient is None else str(record.patient), age, record.sex
        values = map(_cells(record).get, targets)
        lines.append(csv_line([f"{name}.npz", ";".join(labels), *person, *values]))
    return "".join(lines)
