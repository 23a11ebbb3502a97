"""Finding the label tables that belong to a record."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ecgjax._errors import EcgjaxError
from ecgjax._files import read_start
from ecgjax.io._record import Record
from ecgjax.io.labels._csv_table import read_reference
from ecgjax.io.labels._databases import NAMES, has_known_titles
from ecgjax.io.labels._hefei import is_hefei_table, read_hefei_table
from ecgjax.io.labels._ptbxl import read_ptbxl_table
from ecgjax.io.labels._table import Row, Table, Wanted

# These only label records that have no labels of their own.
REFERENCE_NAMES = (
    *(f"REFERENCE-v{version}.csv" for version in "3210"),  # the 2017 Challenge's relabellings
    *("REFERENCE.csv", "REFERENCE.CSV", "Reference.csv", "reference.csv"),
)
OWN_NAMES = ("labels.csv", "LABELS.csv", "LABELS.CSV", "Labels.csv", "labels.csv.gz", "labels.xlsx")
_HEFEI_NAMES = (
    "labels.txt",
    "hf_round1_label.txt",
    "hf_round2_train.txt",
    *(f"hf_round{number}_sub{part}.txt" for number in "12" for part in "AB"),
)
_PTBXL_NAME = "ptbxl_database.csv"
TABLE_NAMES = (*OWN_NAMES, *REFERENCE_NAMES, _PTBXL_NAME, *_HEFEI_NAMES, *NAMES)  # by precedence

LEVELS_ABOVE = 3


class Found(NamedTuple):
    table: Path
    row: Row
    given: bool = False  # named by the user, and not come across
    listed: bool = True  # False where `row` only says that the table leaves the record out


def is_table(path: Path) -> bool:
    if path.name in NAMES:  # names that anyone might choose
        return path.suffix == ".xlsx" or has_known_titles(read_start(path, 2000))
    return path.name in TABLE_NAMES and (path.suffix != ".txt" or is_hefei_table(path))


def read_table(path: Path, wanted: Wanted) -> Table:
    """In any of the formats. It is parsed once for all its records."""
    if not path.is_file():
        return read_reference(path)  # for its message
    status = path.stat()
    stamp = status.st_ctime_ns, status.st_size, path.parent.stat().st_ctime_ns
    return _remembered(path.absolute(), wanted, stamp)


@functools.lru_cache(maxsize=4)
def _remembered(path: Path, wanted: Wanted, _stamp: tuple[int, ...]) -> Table:
    if path.name == _PTBXL_NAME or read_start(path).startswith("ecg_id,patient_id,age,sex,height"):
        return read_ptbxl_table(path, wanted.targets, wanted.columns)
    return read_hefei_table(path) if is_hefei_table(path) else read_reference(path, wanted)


def tables_in(folder: Path) -> list[Path]:
    found = (folder / name for name in TABLE_NAMES)
    return [path for path in found if path.is_file() and is_table(path)]


def tables_above(folder: Path) -> Iterator[Path]:
    """Nearest first. A REFERENCE.csv speaks only for its own folder, or from inside the data."""
    for parent in folder.parents[:LEVELS_ABOVE]:
        try:
            yield from (path for path in tables_in(parent) if path.name not in REFERENCE_NAMES)
        except OSError:  # a folder that we may pass through, and not read
            return


def combine(found: Sequence[Found], own_labels: Sequence[str]) -> Row:
    """Each fact from the first table that has it, and else the record's own labels."""
    rows = [
        item.row.without_labels()
        if own_labels and item.table.name in REFERENCE_NAMES and not item.given
        else item.row
        for item in found
    ]
    facts: dict[str, Any] = {"labels": tuple(own_labels)}
    for row in reversed(rows):
        facts |= {
            name: value for name in Row.__slots__ if (value := getattr(row, name)) is not None
        }
    labelling = next((row for row in rows if row.labels is not None), Row())
    facts |= {"negative": labelling.negative, "unknown": labelling.unknown}
    return Row(**facts)


def with_table_facts(record: Record, file: Path) -> Record:
    """The record, with what the tables in and above its folder say."""
    holder = file.parent if file.parent.is_file() else file  # of several records
    folder = holder.parent.resolve()
    found, warnings = [], list(record.warnings)
    for path in (*tables_in(folder), *tables_above(folder)):
        is_cpsc = path.name in REFERENCE_NAMES
        try:
            table = read_table(path, Wanted(is_cpsc))
            if row := table.row_of(folder / file.name):
                found.append(Found(path, row))
                warnings += [table.doubt.partition(";")[0]] * bool(table.doubt)
        except EcgjaxError as error:
            if is_cpsc and not record.labels:
                raise
            warnings.append(f"a table is ignored: {error}")
    row = combine(found, record.labels)
    facts: dict[str, Any] = row.person()
    return dataclasses.replace(record, labels=row.labels or (), warnings=warnings, **facts)
