"""Finding and combining the label tables that belong to one record."""

import dataclasses
import functools
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ecgjax._errors import EcgjaxError
from ecgjax._files import read_start
from ecgjax.io._record import Record
from ecgjax.io.labels._columns import Column
from ecgjax.io.labels._csv_table import read_reference
from ecgjax.io.labels._databases import NAMES, has_known_titles
from ecgjax.io.labels._hefei import is_hefei_table, read_hefei_table
from ecgjax.io.labels._ptbxl import read_ptbxl_table
from ecgjax.io.labels._table import Row, Table, Wanted

# These tables only label records whose files hold no labels.
REFERENCE_NAMES = (
    *(f"REFERENCE-v{version}.csv" for version in "3210"),  # the 2017 Challenge's relabellings
    *("REFERENCE.csv", "REFERENCE.CSV", "Reference.csv", "reference.csv"),
)
USER_NAMES: tuple[str, ...] = ("labels.csv", "LABELS.csv", "LABELS.CSV", "Labels.csv")
USER_NAMES += ("labels.csv.gz", "labels.xlsx")
_HEFEI_NAMES = (
    "labels.txt",
    "hf_round1_label.txt",
    "hf_round2_train.txt",
    *(f"hf_round{number}_sub{part}.txt" for number in "12" for part in "AB"),
)
_PTBXL_NAME = "ptbxl_database.csv"
TABLE_NAMES = (*USER_NAMES, *REFERENCE_NAMES, _PTBXL_NAME, *_HEFEI_NAMES, *NAMES)  # by precedence

LEVELS_ABOVE = 3
_QUIET_S = 3  # two changes that are closer may get the same time


class Found(NamedTuple):
    table: Path
    row: Row
    given: bool = False  # named by the user, not discovered
    listed: bool = True  # False if `row` only marks that the table omits the record
    columns: Mapping[str, Column] = {}  # those of the table's that count


def is_table(path: Path) -> bool:
    if path.name in NAMES:  # generic names, so check the content too
        return path.suffix == ".xlsx" or has_known_titles(read_start(path, 2000))
    return path.name in TABLE_NAMES and (path.suffix != ".txt" or is_hefei_table(path))


def read_table(path: Path, wanted: Wanted) -> Table:
    """Read a label table of any format. The result is cached until the file changes."""
    if not path.is_file():
        return read_reference(path)  # raises the error message
    status = path.stat()
    stamp = status.st_ctime_ns, status.st_size, path.parent.stat().st_ctime_ns
    return _read_cached(path.absolute(), wanted, stamp)


@functools.lru_cache(maxsize=4)
def _read_cached(path: Path, wanted: Wanted, _stamp: tuple[int, ...]) -> Table:
    if path.name == _PTBXL_NAME or read_start(path).startswith("ecg_id,patient_id,age,sex,height"):
        return read_ptbxl_table(path, wanted)
    return read_hefei_table(path) if is_hefei_table(path) else read_reference(path, wanted)


def tables_in(folder: Path) -> list[Path]:
    return [
        path
        for name in _table_names(folder)
        if (path := folder / name).is_file() and is_table(path)
    ]


def _table_names(folder: Path) -> tuple[str, ...]:
    """Asking for every name takes as long as reading a record, so a quiet folder is remembered.

    That lasts a second, as a mounted bucket does not date its folders' changes.
    """
    now = time.time()
    with suppress(OSError):
        if (changed := folder.stat().st_ctime) < now - _QUIET_S:
            return _present(str(folder.absolute()), changed, int(now))
    return _present.__wrapped__(str(folder))


@functools.lru_cache(maxsize=16)
def _present(folder: str, *_stamp: float) -> tuple[str, ...]:
    return tuple(name for name in TABLE_NAMES if os.access(f"{folder}/{name}", os.F_OK))


def tables_above(folder: Path) -> Iterator[Path]:
    """Tables in parent folders, nearest first. A REFERENCE.csv there does not apply."""
    for parent in folder.parents[:LEVELS_ABOVE]:
        try:
            yield from (path for path in tables_in(parent) if path.name not in REFERENCE_NAMES)
        except OSError:  # a folder that we may traverse, but not read
            return


def combine(matches: Sequence[Found], file_labels: Sequence[str]) -> Row:
    """Merge table rows, taking each field from the first that has it. Labels may be the file's."""
    if len(matches) == 1 and not file_labels and matches[0].row.labels is not None:
        return matches[0].row
    rows = [
        item.row.without_labels()
        if file_labels and item.table.name in REFERENCE_NAMES and not item.given
        else item.row
        for item in matches
    ]
    facts: dict[str, Any] = {"labels": tuple(file_labels)}
    for row in reversed(rows):
        facts |= {
            name: value for name in Row.__slots__ if (value := getattr(row, name)) is not None
        }
    labelling = next((row for row in rows if row.labels is not None), Row())
    facts |= {"negative": labelling.negative, "unknown": labelling.unknown}
    return Row(**facts)


def tables_of(file: Path, folder: Path | None = None) -> list[Path]:
    """The tables in and above a record's folder."""
    folder = folder or _folder_of(file)
    return [*tables_in(folder), *tables_above(folder)]


def row_in(table: Table, file: Path, folder: Path | None = None) -> Row | None:
    """A record's row. One of a stack is listed with or without its container's name."""
    folder = folder or _folder_of(file)
    in_stack = file.parent.is_file() and table.row_of(folder / file.parent.name / file.name)
    return in_stack or table.row_of(folder / file.name)


def _folder_of(file: Path) -> Path:
    return Path(os.path.realpath((file.parent if file.parent.is_file() else file).parent))


def with_table_metadata(record: Record, file: Path) -> Record:
    """The record with labels, age, sex and patient from the tables in and above its folder."""
    matches, warnings, folder = [], list(record.warnings), _folder_of(file)
    for path in tables_of(file, folder):
        is_cpsc = path.name in REFERENCE_NAMES
        try:
            table = read_table(path, Wanted(is_cpsc, on_demand=True))
            if row := row_in(table, file, folder):
                matches.append(Found(path, row))
                warnings += [table.doubt.partition(";")[0]] * bool(table.doubt)
        except EcgjaxError as error:
            if is_cpsc and not record.labels:
                raise
            warnings.append(f"a table is ignored: {error}")
    row = combine(matches, record.labels)
    facts: dict[str, Any] = row.person()
    return dataclasses.replace(
        record, labels=row.labels or (), warnings=warnings, file=file, **facts
    )
