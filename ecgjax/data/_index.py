"""The metadata that is kept in memory for each record. Worker processes run this module."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ecgjax._errors import EcgjaxError, naming
from ecgjax._files import printable
from ecgjax.config._data_keys import Hints, Preprocess
from ecgjax.io._demographics import Over89
from ecgjax.io._limits import limit_whole_records
from ecgjax.io._read import read_file
from ecgjax.io._record import Record, fingerprint
from ecgjax.io._skipped import Skipped
from ecgjax.signal._checks import doubts, rate_doubts, rough_beat
from ecgjax.signal._preprocess import condition, lead_warnings
from ecgjax.signal._repair import repair


@dataclass(frozen=True, slots=True)
class Entry:
    id: str
    samples: int  # after resampling
    age: float | None
    sex: str | None
    labels: tuple[str, ...]
    patient: str | None
    fingerprint: str
    simulated: bool
    warnings: tuple[str, ...]
    over_89: bool = False  # whether the file gives the age only as "over 89"


Outcome = tuple[Entry, np.ndarray] | Skipped


def read_entry(
    name: str, path: Path, settings: Preprocess, hints: Hints, repairs: bool = False
) -> Outcome:
    try:
        record, ready = read_checked(path, settings, hints, repairs)
        signal = condition(ready, settings)
    except EcgjaxError as error:
        return Skipped(name, printable(str(naming(path, error))))
    return entry_of(name, record, len(signal), lead_warnings(record, settings)), signal


def read_checked(
    path: Path, settings: Preprocess, hints: Hints, repairs: bool
) -> tuple[Record, Record]:
    """The record with the check's findings among its warnings, and the record for the model."""
    with limit_whole_records([settings]) if repairs else nullcontext():
        record = read_file(path, hints)
    if not repairs:
        return record, record
    fixed, findings, *_ = repaired = repair(record)
    beat = rough_beat(fixed)
    stretched = rate_doubts(beat, tuple(fixed.leads))
    findings = [*findings, *stretched, *doubts(record, fixed, None if stretched else beat)]
    # Children and short records are in a training set on purpose.
    warnings = [*fixed.warnings, *(str(x) for x in findings if x.kind not in ("child", "short"))]
    return replace(record, warnings=warnings), repaired.for_model()[0]


def entry_of(name: str, record: Record, samples: int, doubts: Sequence[str] = ()) -> Entry:
    return Entry(
        id=name,
        samples=samples,
        age=record.age,
        sex=record.sex,
        labels=tuple(record.labels),
        patient=record.patient,
        fingerprint=fingerprint(record),
        simulated=record.simulated,
        warnings=(*record.warnings, *doubts),
        over_89=isinstance(record.age, Over89),
    )
