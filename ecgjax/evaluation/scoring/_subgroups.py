"""Subgroups of records: by sex, by age, or by a column of a label table."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from ecgjax._errors import EcgjaxError, some, suggest
from ecgjax._spelling import spelling_key
from ecgjax.data._index import Entry
from ecgjax.io._folders import natural
from ecgjax.io.labels._columns import Column, holds_dates, read_dates
from ecgjax.io.labels._table import Row, Table
from ecgjax.io.labels._text_column import read_column

Groups = dict[str, set[str]]  # each group's record ids, in display order

UNKNOWN = "unknown"
_AGE_LIMITS = {"under 40": 40, "40 to 59": 60, "60 to 79": 80, "80 and over": np.inf}
_MAX_GROUPS = 60


def find_groups(
    by: Sequence[str],
    entries: Mapping[str, Entry],
    tables: Sequence[Path],
    row_of: Callable[[Table, str], Row | None],
    tables_of: Mapping[str, Sequence[Path]] | None = None,
) -> dict[str, Groups]:
    """Group the records by each of `by`. A value comes from the first table that has it.

    `tables_of` has the tables that list each record. By default any of `tables` may.
    """
    tables_of = tables_of or dict.fromkeys(entries, tables)
    by_column = {}
    for title in by:
        order: Sequence[str] = ()
        if title.casefold() == "sex":
            values = {name: entry.sex for name, entry in entries.items()}
        elif title.casefold() == "age":
            values, order = {n: _age_group(e.age) for n, e in entries.items()}, list(_AGE_LIMITS)
        else:
            values, order = _bin_quartiles(_column(title, tables_of, tables, row_of))
        order = order or sorted({value for value in values.values() if value}, key=natural)
        if len(order) > _MAX_GROUPS:
            raise EcgjaxError(
                f"--by {title}: has {len(order)} different values ({some(order, 3)}), and the "
                f"limit is {_MAX_GROUPS}; choose a column that groups the records"
            )
        groups: Groups = {label: set() for label in (*order, UNKNOWN)}
        for name, value in values.items():
            groups[value or UNKNOWN].add(name)
        by_column[title] = {label: members for label, members in groups.items() if members}
    return by_column


def _age_group(age: float | None) -> str | None:
    return None if age is None else next(label for label, end in _AGE_LIMITS.items() if age < end)


def _column(
    title: str,
    tables_of: Mapping[str, Sequence[Path]],
    paths: Sequence[Path],
    row_of: Callable[[Table, str], Row | None],
) -> dict[str, str | None]:
    read = [read_column(path, title) for path in paths]
    if not (tables := {table.path: table for table, _ in read if table}):
        titles = dict.fromkeys(["sex", "age", *(col for _, head in read for col in head if col)])
        raise EcgjaxError(f"--by {title}: no label table has that column; {suggest(title, titles)}")
    spellings: dict[str, str] = {}

    def value(name: str) -> str | None:
        rows = (row_of(tables[path], name) for path in tables_of[name] if path in tables)
        text = next((row.labels[0] for row in rows if row and row.labels), None)
        return text and spellings.setdefault(spelling_key(text), text)

    return {name: value(name) for name in tables_of}


def _bin_quartiles(values: dict[str, str | None]) -> tuple[dict[str, str | None], list[str]]:
    """Bin measurements into quartiles. Numeric codes, such as a site's, are left as they are."""
    column = Column("--by", [text or "" for text in values.values()], list(values).__getitem__)
    if holds_dates(column):
        (days,) = read_dates(column, years_suffice=True)
        return {
            name: str(day.year) if day else None for name, day in zip(values, days, strict=True)
        }, []
    try:
        numbers = {n: float(text.replace(",", ".")) for n, text in values.items() if text}
    except ValueError:
        return values, []
    known, different = np.array(list(numbers.values())), len(set(numbers.values()))
    are_codes = different <= _MAX_GROUPS and (known % 1 == 0).all() and len(known) >= 5 * different
    if different <= 4 or are_codes or not np.isfinite(known).all():
        return values, []
    bands = np.digitize(known, np.quantile(known, (0.25, 0.5, 0.75)), right=True)
    labels = {
        band: f"{known[bands == band].min():g} to {known[bands == band].max():g}"
        for band in np.unique(bands)
    }
    named = {name: labels[band] for name, band in zip(numbers, bands, strict=True)}
    return {name: named.get(name) for name in values}, list(labels.values())
