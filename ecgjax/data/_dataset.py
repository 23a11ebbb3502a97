"""A data set: the prepared records, joined with their labels and classes."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ecgjax._errors import EcgjaxError, about, some
from ecgjax.config._card import Card
from ecgjax.config._data_keys import Hints, Preprocess
from ecgjax.config._schema import AGE, Config
from ecgjax.data._classes import Classes, LabelMap, Truth, with_inferred_classes
from ecgjax.data._cohort import Cohort, CohortRequest
from ecgjax.data._index import Entry
from ecgjax.data._prepare import prepare, require_readable
from ecgjax.data._source import Source
from ecgjax.data._spellings import respelt
from ecgjax.data.pipeline._sampling import DRAWS_VERSION, WITH_REPAIR, WITH_UNKNOWNS
from ecgjax.io._demographics import Over89
from ecgjax.io._folders import Listing, list_records
from ecgjax.io._mirror import mirrored_file
from ecgjax.io._skipped import Skipped
from ecgjax.io.labels._of_folders import Listed, look_up
from ecgjax.io.labels._of_record import combine
from ecgjax.io.labels._ptbxl import CHALLENGE_NAME, NATIVE_NAME
from ecgjax.io.labels._table import Row, Wanted
from ecgjax.runtime._storage import location
from ecgjax.signal._preprocess import encode_meta
from ecgjax.simulate._patients import cached_simulation


@dataclass(frozen=True)
class Dataset:
    source: Source
    files: dict[str, Path]
    settings: Preprocess
    hints: Hints
    card: Card  # with its classes, if it takes them from the labels
    entries: dict[str, Entry]  # by id, in natural order
    classes: dict[str, Classes]  # empty for a record that has none of the card's
    unknown: dict[str, Classes]  # classes that the table leaves blank, in a multi-label task
    labels: dict[str, tuple[str, ...]]  # as given, in the record or a table
    labelled: frozenset[str]  # ids that can be scored; if multi-label, even with no class
    ineligible: dict[str, str]  # why the card keeps a record out of training
    parts: dict[str, str]  # each record's split, from a table's split column or else the card
    skipped: list[Skipped]  # unreadable, or named in a table and absent
    warnings: list[str]  # about the tables
    has_table_labels: bool  # False for a reference that only has ages, say
    targets: tuple[str, ...]  # of a regression or an outcome study
    values: dict[str, tuple[float, ...]]  # of the targets; NaN where one is unknown
    cohort: Cohort

    def read(self, name: str) -> tuple[np.ndarray, Any]:
        """A record's conditioned signal, and its covariates or else its encoded age and sex."""
        if self.cohort.covariates:
            return self.source[name], self.cohort.people[name]
        entry = self.entries[name]
        return self.source[name], encode_meta(entry.age, entry.sex)

    def truth(self, names: Sequence[str]) -> Truth:
        classes, unknown = ([by[name] for name in names] for by in (self.classes, self.unknown))
        people = [self.cohort.people[name] for name in names] if self.cohort.people else ()
        return Truth(classes, unknown, [self.values[name] for name in names], people)

    def unlabelled(self, names: Sequence[str]) -> list[Skipped]:
        """The records among `names` that cannot be scored, each with the reason."""
        return [Skipped(n, self.why_no_class(n)) for n in names if n not in self.labelled]

    def why_no_class(self, name: str) -> str:
        if self.targets:
            return f"no value of {' or '.join(self.targets)}"
        return f"no class for {some(given)}" if (given := self.labels[name]) else "no label"

    def usable(self) -> list[str]:
        return [n for n in self.entries if n in self.labelled and n not in self.ineligible]

    def left_out(self) -> tuple[Skipped, ...]:
        """Every record that cannot be trained on."""
        refused = (Skipped(*item) for item in self.ineligible.items() if item[0] in self.labelled)
        return *self.skipped, *self.unlabelled(list(self.entries)), *refused

    def doubts(self, names: Sequence[str]) -> list[str]:
        """The readers' warnings about the label tables and these records, grouped by cause."""
        records = defaultdict(list)
        for name in names:
            for warning in self.entries[name].warnings:
                records[re.split(" in |: ", warning)[0]].append(name)
        return [*self.warnings, *(f"{text}: {some(hit)}" for text, hit in records.items())]


class Scanned(NamedTuple):
    """Records that were read but not stored. Their Dataset can be split, but has no signals."""

    entries: list[Entry]
    skipped: list[Skipped]
    source: Any = None


def open_for_training(
    folders: Sequence[Path],
    config: Config,
    card: Card,
    draws: int = DRAWS_VERSION,
    scanned: Scanned | None = None,
) -> tuple[Listing, Dataset]:
    if not folders and not config.data.simulate:
        raise EcgjaxError("no --data: this recipe needs a folder of ECG records; give --data PATH")
    listing = list_records(folders or [cached_simulation(config.data.simulate)])
    reference = location(config.data.reference) if config.data.reference else None
    hints = config.data.hints()
    targets, cohort = (
        config.regression.targets if config.regression else (),
        CohortRequest.for_training(config),
    )
    more = reference, targets, config.data.label_columns, draws, scanned, cohort
    whole = takes_whole_records(config)
    return listing, open_dataset(
        listing, card, config.preprocess, hints, *more, whole, not config.pretrain
    )


def takes_whole_records(config: Config) -> bool:
    return config.task in ("records", "regression", "cohort", "pretraining")


def open_dataset(
    listing: Listing,
    card: Card,
    settings: Preprocess,
    hints: Hints,
    reference: Path | None = None,
    targets: tuple[str, ...] = (),
    label_columns: Sequence[str] = (),
    draws: int = DRAWS_VERSION,
    scanned: Scanned | None = None,
    request: CohortRequest = CohortRequest(),  # noqa: B008
    whole: bool = False,
    needs_labels: bool = True,
) -> Dataset:
    """`targets` are a regression's, and `request` has an outcome study's.

    A resumed run reads its labels by the rules of the `draws` that it began with.
    """
    listed = read_labels(listing, card, reference, targets, label_columns, request, needs_labels)
    prepared = scanned or prepare(listing, settings, hints, whole)
    require_readable(listing, prepared.entries, prepared.skipped)
    entries, labels, negative, blank, parts, values = {}, {}, {}, {}, {}, {}
    by_card = {name: part for part, names in card.parts.items() for name in names}
    rows = rows_of(prepared.entries, listed)
    rows, changes = respelt(rows, card) if draws >= WITH_REPAIR else (rows, [])
    for entry in prepared.entries:
        row = rows[entry.id]
        facts: dict[str, Any] = row.person()
        entries[entry.id] = _with_patient_warning(replace(entry, **facts))
        labels[entry.id], negative[entry.id] = row.labels or (), row.negative
        blank[entry.id] = row.unknown if draws >= WITH_UNKNOWNS else ()
        values[entry.id] = target_values(entry, row, targets)
        if part := row.split or by_card.get(entry.id.rpartition("/")[2]):
            parts[entry.id] = part
    cohort = Cohort(request, listed, entries)
    if request.targets:
        targets, values = tuple(request.targets), cohort.values
    ineligible = {n: why for n, e in entries.items() if (why := objection(e, card, settings.fs))}
    if column := request.split.column:
        parts = {name: part for name, part in cohort.parts.items() if part}
        ineligible |= {
            name: f"no {column}, which the split needs" for name in entries if name not in parts
        }
    with about(listing), suppress(*() if needs_labels else (EcgjaxError,)):
        card = card if targets else with_inferred_classes(card, labels.values())
    to_classes = LabelMap(card)
    classes_of, can_score = cache(to_classes), cache(to_classes.scores)  # labels recur
    labelled = {n for n, given in labels.items() if can_score(given, negative[n], blank[n])}
    labelled |= {name for name, numbers in values.items() if not all(map(math.isnan, numbers))}
    return Dataset(
        targets=targets,
        values=values,
        source=prepared.source,
        files=listing.records,
        settings=settings,
        hints=hints,
        card=card,
        entries=entries,
        classes={name: classes_of(given, blank[name]) for name, given in labels.items()},
        unknown={name: to_classes.unknown(given, blank[name]) for name, given in labels.items()},
        labels=labels,
        labelled=frozenset(labelled),
        ineligible=ineligible,
        cohort=cohort,
        parts=parts,
        skipped=[*prepared.skipped, *{item.record: item for item in listed.absent}.values()],
        warnings=[*listed.warnings, *changes, *cohort.warnings],
        has_table_labels=any(
            found.row.labels is not None for rows in listed.rows.values() for found in rows
        ),
    )


def rows_of(entries: Sequence[Entry], listed: Listed) -> dict[str, Row]:
    """Each record's labels and patient, from its tables or else its file."""
    rows = ((entry, combine(listed.rows[entry.id], entry.labels)) for entry in entries)
    return {
        entry.id: replace(row, patient=entry.patient) if entry.patient and not row.patient else row
        for entry, row in rows
    }


def read_labels(
    listing: Listing,
    card: Card,
    reference: Path | None,
    targets: Sequence[str],
    label_columns: Sequence[str],
    request: CohortRequest,
    needs_labels: bool = True,
) -> Listed:
    """What the label tables say. Unclear label columns are an error, except in a regression."""
    columns = tuple(name for name in targets if name.casefold() != AGE)
    wanted = Wanted.of_card(card, label_columns, columns)
    wanted = replace(wanted, outcomes=request.outcome_titles, others=request.other_titles)
    return look_up(
        listing, reference and mirrored_file(reference), wanted, needs_labels and not targets
    )


def target_values(entry: Entry, row: Row, targets: Sequence[str]) -> tuple[float, ...]:
    age = row.age if row.age is not None else None if entry.over_89 else entry.age
    years = math.nan if age is None or isinstance(age, Over89) else age
    given = iter(row.values or ())
    return tuple(years if name.casefold() == AGE else next(given, math.nan) for name in targets)


def _with_patient_warning(entry: Entry) -> Entry:
    name = entry.id.rpartition("/")[2]
    if entry.patient or not (CHALLENGE_NAME.fullmatch(name) or NATIVE_NAME.fullmatch(name)):
        return entry
    warning = "without ptbxl_database.csv, one PTB-XL patient may be on both sides of a split"
    return replace(entry, warnings=(*entry.warnings, warning))


def objection(entry: Entry, card: Card, fs: float) -> str | None:
    if entry.samples < round(card.min_duration_s * fs):
        return f"shorter than the card's {card.min_duration_s:g} s"
    return "no valid age, which the card needs" if card.needs_age and entry.age is None else None
