"""Prepared records together with their classes."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ecgjax._errors import EcgjaxError, some
from ecgjax._files import printable
from ecgjax.config._schema import Card, Config, Hints, Preprocess
from ecgjax.data._entries import Entry, Skipped
from ecgjax.data._folders import Listing
from ecgjax.data._labels import Classes, LabelMap
from ecgjax.data._prepare import prepare
from ecgjax.data._simulate import cached_simulation
from ecgjax.data._source import Source
from ecgjax.io._reference import read_reference
from ecgjax.signal._preprocess import encode_meta


@dataclass(frozen=True)
class Dataset:
    source: Source
    entries: dict[str, Entry]  # by id, in natural order
    classes: dict[str, Classes]  # empty for a record that has none of the card's
    labels: dict[str, tuple[str, ...]]  # as given, in the record or a reference
    skipped: list[Skipped]  # unreadable, or named in a reference and absent

    def read(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A record's conditioned signal and its encoded age and sex."""
        entry = self.entries[name]
        return self.source[name], encode_meta(entry.age, entry.sex)

    def unlabelled(self, names: Sequence[str]) -> list[Skipped]:
        """Those that belong to no class, and why."""
        return [
            Skipped(
                name, f"no class for {some(given)}" if (given := self.labels[name]) else "no label"
            )
            for name in names
            if not self.classes[name]
        ]

    def left_out(self) -> tuple[Skipped, ...]:
        """Every record that cannot be trained on."""
        return *self.skipped, *self.unlabelled(list(self.entries))

    def doubts(self, names: Sequence[str]) -> list[str]:
        """The readers' warnings about these records, each said once."""
        records = defaultdict(list)
        for name in names:
            for warning in self.entries[name].warnings:
                records[warning.split(" in ")[0]].append(name)
        return [f"{warning}: {some(affected)}" for warning, affected in records.items()]


def training_folders(given: Sequence[Path], config: Config) -> Sequence[Path]:
    if given:
        return given
    if not config.data.simulate:
        raise EcgjaxError("no --data: this recipe needs a folder of ECG records; give --data PATH")
    return [cached_simulation(config.data.simulate)]


def open_dataset(
    listing: Listing, card: Card, settings: Preprocess, hints: Hints, reference: Path | None = None
) -> Dataset:
    """A given `reference` replaces all labels. One in the folders labels only the unlabelled."""
    tables = {
        path: read_reference(path) for path in ([reference] if reference else listing.references)
    }
    prepared = prepare(listing, settings, hints)

    def listed(name: str) -> Iterator[tuple[str, ...]]:
        path = listing.records[name]
        for place in sorted(tables, key=lambda place: place.parent != path.parent):
            # A name that several records share means only the one beside the table.
            key = path.stem if place.parent == path.parent and name not in tables[place] else name
            if key in tables[place]:
                yield tables[place][key]

    labels = {
        entry.id: entry.labels if entry.labels and not reference else next(listed(entry.id), ())
        for entry in prepared.entries
    }
    present = {*listing.records, *(path.stem for path in listing.records.values())}
    absent = {
        name: Skipped(name, printable(f"{place} lists it, but there is no such record"))
        for place, table in tables.items()
        for name in table
        if name not in present
    }
    to_classes = LabelMap(card)
    return Dataset(
        source=prepared.source,
        entries={entry.id: entry for entry in prepared.entries},
        classes={name: to_classes(given) for name, given in labels.items()},
        labels=labels,
        skipped=[*prepared.skipped, *absent.values()],
    )
