"""The metadata that is kept in memory for each record. Worker processes run this module."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ecgjax._errors import EcgjaxError, naming
from ecgjax._files import printable
from ecgjax.config._data_keys import Hints, Preprocess
from ecgjax.io._demographics import Over89
from ecgjax.io._read import read_file
from ecgjax.io._record import Record, fingerprint
from ecgjax.io._skipped import Skipped
from ecgjax.signal._preprocess import condition, lead_warnings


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


def read_entry(name: str, path: Path, settings: Preprocess, hints: Hints) -> Outcome:
    try:
        record = read_file(path, hints)
        signal = condition(record, settings)
    except EcgjaxError as error:
        return Skipped(name, printable(str(naming(path, error))))
    return entry_of(name, record, len(signal), lead_warnings(record, settings)), signal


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
