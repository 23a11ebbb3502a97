"""Summarises folders of records for `ecgjax data check`."""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ecgjax._errors import EcgjaxError, naming
from ecgjax._files import printable
from ecgjax._progress import progress
from ecgjax.config._card import Card
from ecgjax.config._data_keys import Hints, Preprocess
from ecgjax.config._schema import Config
from ecgjax.data._classes import LabelMap, with_inferred_classes
from ecgjax.data._cohort import Cohort, CohortRequest
from ecgjax.data._dataset import (
    Scanned,
    objection,
    read_labels,
    rows_of,
    takes_whole_records,
    target_values,
)
from ecgjax.data._index import Entry, entry_of, read_checked
from ecgjax.data._parallel import read_all
from ecgjax.data._spellings import respelt
from ecgjax.data._splits import patients_of
from ecgjax.io._folders import list_records
from ecgjax.io._plausibility import largest_swing_mv
from ecgjax.io._skipped import Skipped
from ecgjax.io.formats._containers import container_of
from ecgjax.runtime._storage import location
from ecgjax.signal._preprocess import condition

_USUAL_MV = (0.15, 30.0)  # peak to peak, in the largest lead
_ODD_FACTOR = 8  # from the folder's median


class _Scan(NamedTuple):
    entry: Entry
    fs: float
    leads: str
    duration_s: float
    swing_mv: float
    fault: str  # why the recipe cannot use it


def survey(
    folders: Sequence[Path], config: Config, card: Card, needs_class: bool
) -> tuple[dict[str, Any], Scanned]:
    """A summary that is ready for JSON, and the records that were read. Nothing is written."""
    listing, request = list_records(folders), CohortRequest.for_training(config)
    targets = config.regression.targets if config.regression else ()
    reference = location(config.data.reference) if config.data.reference else None
    listed = read_labels(
        listing, card, reference, targets, config.data.label_columns, request, not config.pretrain
    )
    seen, skipped, scanned = [], list(listed.absent), Scanned([], [])
    repairs = takes_whole_records(config) and config.preprocess.repair
    read = partial(_scan, settings=config.preprocess, hints=config.data.hints(), repairs=repairs)
    with progress("checking", len(listing.records)) as advance:
        for outcome in read_all(listing.records, read, lambda _: 0):
            if isinstance(outcome, Skipped):
                skipped.append(outcome)
                scanned.skipped.append(outcome)
            elif outcome.fault:
                seen.append(outcome)
                scanned.skipped.append(Skipped(outcome.entry.id, outcome.fault))
            else:
                seen.append(outcome)
                scanned.entries.append(outcome.entry)
            advance(1, "")

    by_id, changes = respelt(rows_of([scan.entry for scan in seen], listed), card)
    rows = list(by_id.values())
    entries = [
        dataclasses.replace(scan.entry, **row.person())
        for scan, row in zip(seen, rows, strict=True)
    ]
    outcomes = Cohort(request, listed, {entry.id: entry for entry in entries}).values
    with suppress(EcgjaxError):  # too few labels, which the command reports after this summary
        card = (
            card
            if config.target_names
            else with_inferred_classes(card, (row.labels or () for row in rows))
        )
    to_classes, names, counts = LabelMap(card), list(card.classes), Counter[str]()
    for scan, entry, row in zip(seen, entries, rows, strict=True):
        labels, fault = row.labels or (), scan.fault or objection(entry, card, config.preprocess.fs)
        counts.update(names[index] for index in to_classes(labels, row.unknown))
        if needs_class and not (fault or to_classes.scores(labels, row.negative, row.unknown)):
            fault = f"no class for {', '.join(labels[:5])}" if labels else "no label"
        values = outcomes.get(entry.id) or target_values(scan.entry, row, targets)
        if values and not fault and np.isnan(values).all():
            fault = f"no value of {' or '.join(config.target_names)}"
        skipped += [Skipped(entry.id, fault)] if fault else []

    copies, doubts = defaultdict(list), defaultdict(list)
    for entry in entries:
        copies[entry.fingerprint].append(entry.id)
        for warning in entry.warnings:
            doubts[warning.partition(": ")[0].partition(" in ")[0]].append(entry.id)
    durations = [scan.duration_s for scan in seen] or [0]
    stats = {
        "records": len(listing.records),
        "usable": len(listing.records.keys() - {skip.record for skip in skipped}),
        "formats": _counted(
            (container_of(p) or p).suffix.lower() or "no suffix" for p in listing.records.values()
        ),
        "rates_hz": _counted(f"{scan.fs:g}" for scan in seen),
        "leads": _counted(scan.leads for scan in seen),
        "duration_s": {
            "min": min(durations),
            "median": float(np.median(durations)),
            "max": max(durations),
        },
        "odd_units": _odd_units(seen),
        "classes": {name: counts[name] for name in names},
        "labels_without_class": to_classes.unmapped(row.labels or () for row in rows if names),
        "patients": len(set(patients_of(entries))) if entries else 0,
        "without_patient": sum(not entry.patient for entry in entries),
        "without_age": sum(entry.age is None for entry in entries),
        "without_sex": sum(entry.sex is None for entry in entries),
        "duplicates": [ids for ids in copies.values() if len(ids) > 1],
        "skipped": [dataclasses.asdict(skip) for skip in skipped],
        "doubts": dict(doubts),
        "warnings": [*listed.warnings, *changes],
    }
    return stats, scanned


def _scan(
    name: str, path: Path, settings: Preprocess, hints: Hints, repairs: bool
) -> _Scan | Skipped:
    try:
        record, ready = read_checked(path, settings, hints, repairs)
    except EcgjaxError as error:
        return Skipped(name, printable(str(error)))
    try:
        samples, fault = len(condition(ready, settings)), ""
    except EcgjaxError as error:
        samples, fault = 0, printable(str(naming(path, error)))
    facts = record.fs, " ".join(record.leads), record.duration_s, largest_swing_mv(ready.signal)
    return _Scan(entry_of(name, record, samples), *facts, fault)


def _counted(values: Iterable[str]) -> dict[str, int]:
    return dict(Counter(values).most_common())


def _odd_units(scans: Sequence[_Scan]) -> dict[str, float]:
    """The peak-to-peak mV of each record that is implausible, or far from the others'."""
    swings = {scan.entry.id: scan.swing_mv for scan in scans if scan.swing_mv > 0}
    low, high = _USUAL_MV
    if low <= (usual := float(np.median([*swings.values()] or 0))) <= high:
        low, high = max(low, usual / _ODD_FACTOR), min(high, usual * _ODD_FACTOR)
    return {name: float(f"{mv:.3g}") for name, mv in swings.items() if not low <= mv <= high}
