"""What a label table says about records, whatever its format."""

import os
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

# Of records. A file with one of the first hides those of its name that have one of the others.
MAIN_SUFFIXES = (".hea", ".mat", ".dat", ".txt")
SUFFIXES = (*MAIN_SUFFIXES, ".edf", ".bdf", ".dcm", ".xml", ".npz", ".npy", ".csv", ".tsv")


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

    def person(self) -> dict[str, object]:
        """The fields that replace a record's own."""
        facts = {"patient": self.patient, "age": self.age, "sex": self.sex}
        return {name: value for name, value in facts.items() if value is not None}

    def without_labels(self) -> "Row":
        return replace(self, labels=None, values=None, negative=False)


@dataclass(frozen=True, eq=False)
class Table:
    """`rows` are by record: its name, or its path from `folder`, without a suffix."""

    path: Path
    folder: Path
    rows: dict[str, Row]
    warnings: list[str] = field(default_factory=list)

    def key_of(self, record: Path, name: str | None = None) -> str | None:
        """A bare name that several records share means only the one directly in the folder.

        `name` is the record's id, given if the table is known to be meant for its data set.
        """
        inside, bare = record.is_relative_to(self.folder), record.with_suffix("")
        if inside and (place := bare.relative_to(self.folder).as_posix()) in self.rows:
            return place
        if name is not None:
            tails = ("/".join(bare.parts[first:]) for first in range(1, len(bare.parts) - 1))
            return next((key for key in (name, *tails) if key in self.rows), None)
        alone = inside and bare.name in self.rows and self._stems[bare.name] < 2
        return bare.name if alone else None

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
            counts.update({name[:-4] for name in files if name[-4:].lower() in SUFFIXES})
        return counts


def record_key(text: str) -> str:
    """A table's name for a record, as a key of `rows`."""
    text = text.replace("\\", "/").removeprefix("./")
    return text[:-4] if text[-4:].lower() in SUFFIXES else text
