"""The contents of a label table, independent of its file format."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from ecgjax.config._card import Card
from ecgjax.io._names import SUFFIXES, bare
from ecgjax.io.labels._columns import Column


@dataclass(frozen=True)
class Wanted:
    """Options for reading a label table."""

    cpsc_numbers: bool = False  # whether 1 to 9 are CPSC2018's classes
    targets: tuple[str, ...] = ()  # regression target columns
    columns: tuple[str, ...] = ()  # label columns that the user named
    known: frozenset[str] = frozenset()  # a card's labels, in lower case
    outcomes: tuple[str, ...] = ()  # an outcome study's columns, which take the place of labels
    others: tuple[str, ...] = ()  # further columns to keep as text, such as covariates
    on_demand: bool = False  # whether only single records' rows will be looked up

    @classmethod
    def of_card(cls, card: Card, columns: Sequence[str], targets: Sequence[str] = ()) -> "Wanted":
        labels = (label for name, more in card.classes.items() for label in (name, *more))
        known = frozenset(() if card.classes_from_labels else map(str.casefold, labels))
        return cls(not card.has_numeric_labels, tuple(targets), tuple(columns), known)


@dataclass(frozen=True, slots=True)
class Row:
    """One record's entry in a label table. None means that the table does not say."""

    labels: tuple[str, ...] | None = None
    patient: str | None = None
    age: float | None = None
    sex: str | None = None
    split: str | None = None
    values: tuple[float, ...] | None = None  # the requested regression targets; NaN if empty
    negative: bool = False  # it has no labels because there is no finding, not because it is unread
    unknown: tuple[str, ...] = ()  # labels that are neither known present nor known absent
    index: int | None = field(default=None, compare=False)  # its place in the table's `columns`

    def person(self) -> dict[str, Any]:
        """The patient, age and sex that the row states, which override the record's."""
        facts = {"patient": self.patient, "age": self.age, "sex": self.sex}
        return {name: value for name, value in facts.items() if value is not None}

    def without_labels(self) -> "Row":
        return replace(self, labels=None, values=None, negative=False, unknown=())


@dataclass(frozen=True, eq=False)
class Table:
    """A label table. `rows` are keyed by record name or path from `folder`, without a suffix."""

    path: Path
    folder: Path
    rows: Mapping[str, Row]
    warnings: list[str] = field(default_factory=list)
    doubt: str = ""  # why its label columns are ambiguous, if they are
    flags: tuple[str, ...] = ()  # the labels that have a column of 0 and 1
    columns: Mapping[str, Column] = field(default_factory=dict)  # the wanted ones that it has
    titles: Sequence[str] = ()

    def key_of(self, record: Path, name: str | None = None) -> str | None:
        """A record's key in `rows`. A shared bare name means the record directly in the folder.

        `name` is the record's id. Pass it only if the table is known to be meant for its dataset.
        """
        inside, base = record.is_relative_to(self.folder), record.with_name(bare(record.name))
        if inside and (relative := base.relative_to(self.folder).as_posix()) in self.rows:
            return relative
        if name is not None:
            return next((key for key in (name, *path_tails(record)) if key in self.rows), None)
        is_unique = inside and base.name in self.rows and self._stems[base.name] < 2
        return base.name if is_unique else None

    def row_of(self, record: Path, name: str | None = None) -> Row | None:
        key = self.key_of(record, name)
        return None if key is None else self.rows[key]

    def row_named(self, name: str) -> Row | None:
        """Look up a row by record id alone, when the record's path is not known."""
        row = self.row_of(Path("/", "_", f"{name}.hea"), name)
        return row or self._by_last_part.get(name.rpartition("/")[2])

    @cached_property
    def _by_last_part(self) -> dict[str, Row]:
        counts = Counter(key.rpartition("/")[2] for key in self.rows)
        pairs = ((key.rpartition("/")[2], row) for key, row in self.rows.items() if "/" in key)
        return {last: row for last, row in pairs if counts[last] == 1}

    @cached_property
    def _stems(self) -> Counter[str]:
        counts: Counter[str] = Counter()
        for _, folders, files in os.walk(self.folder):
            folders[:] = [name for name in folders if not name.startswith(".")]
            counts.update({bare(name) for name in files if name.lower().endswith(SUFFIXES)})
        return counts


def path_tails(record: Path) -> list[str]:
    """The ends of a record's path that include a folder, the longest first, without a suffix."""
    parts = (*record.parts[1:-1], bare(record.name))
    return ["/".join(parts[first:]) for first in range(len(parts) - 1)]


def record_key(text: str) -> str:
    """Normalize a record name from a table into a key of `Table.rows`."""
    return bare(text.replace("\\", "/").removeprefix("./"))
