"""What a label table says about records, whatever its format."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from ecgjax.config._card import Card
from ecgjax.io._names import SUFFIXES, bare


@dataclass(frozen=True)
class Wanted:
    """What a reader of a table is after."""

    cpsc_numbers: bool = False  # whether 1 to 9 are CPSC2018's classes
    targets: tuple[str, ...] = ()  # of a regression
    columns: tuple[str, ...] = ()  # of labels, as the user names them
    known: frozenset[str] = frozenset()  # a card's labels, in lower case

    @classmethod
    def of_card(cls, card: Card, columns: Sequence[str], targets: Sequence[str] = ()) -> "Wanted":
        labels = (label for name, more in card.classes.items() for label in (name, *more))
        known = frozenset(() if card.classes_from_labels else map(str.casefold, labels))
        return cls(not card.has_own_numbers, tuple(targets), tuple(columns), known)


@dataclass(frozen=True, slots=True)
class Row:
    """None is for what the table does not say."""

    labels: tuple[str, ...] | None = None
    patient: str | None = None
    age: float | None = None
    sex: str | None = None
    split: str | None = None
    values: tuple[float, ...] | None = None  # in the columns that were asked for; NaN if empty
    negative: bool = False  # it has no labels because it has no finding, not for want of a reading
    unknown: tuple[str, ...] = ()  # labels of which it is not known whether the record has them

    def person(self) -> dict[str, Any]:
        """The fields that replace a record's own."""
        facts = {"patient": self.patient, "age": self.age, "sex": self.sex}
        return {name: value for name, value in facts.items() if value is not None}

    def without_labels(self) -> "Row":
        return replace(self, labels=None, values=None, negative=False, unknown=())


@dataclass(frozen=True, eq=False)
class Table:
    """`rows` are by record: its name, or its path from `folder`, without a suffix."""

    path: Path
    folder: Path
    rows: dict[str, Row]
    warnings: list[str] = field(default_factory=list)
    doubt: str = ""  # why its labels could not be told from its other columns
    flags: tuple[str, ...] = ()  # the labels that have a column of 0 and 1

    def key_of(self, record: Path, name: str | None = None) -> str | None:
        """A bare name that several records share means only the one directly in the folder.

        `name` is the record's id, given if the table is known to be meant for its data set.
        """
        inside, plain = record.is_relative_to(self.folder), record.with_name(bare(record.name))
        if inside and (place := plain.relative_to(self.folder).as_posix()) in self.rows:
            return place
        if name is not None:
            tails = ("/".join(plain.parts[first:]) for first in range(1, len(plain.parts) - 1))
            return next((key for key in (name, *tails) if key in self.rows), None)
        alone = inside and plain.name in self.rows and self._stems[plain.name] < 2
        return plain.name if alone else None

    def row_of(self, record: Path, name: str | None = None) -> Row | None:
        key = self.key_of(record, name)
        return None if key is None else self.rows[key]

    def row_named(self, name: str) -> Row | None:
        """For a record of which only the id is left."""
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


def record_key(text: str) -> str:
    """A table's name for a record, as a key of `rows`."""
    return bare(text.replace("\\", "/").removeprefix("./"))
