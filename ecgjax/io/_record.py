"""The in-memory Record, voltage units, and the fingerprint that detects duplicates."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax._leads import canonical_lead
from ecgjax.io._demographics import is_unknown, parse_age, parse_sex
from ecgjax.io._limits import check_rate

SIMULATOR = "ecgjax simulator"  # the `source` that simulated records state
_TO_MILLIVOLTS = {
    "v": 1e3, "volt": 1e3,
    "mv": 1.0, "millivolt": 1.0,
    "uv": 1e-3, "\N{GREEK SMALL LETTER MU}v": 1e-3, "microvolt": 1e-3,
    "nv": 1e-6,
    "毫伏": 1.0, "微伏": 1e-3, "мв": 1.0, "мкв": 1e-3,
}  # fmt: skip


@dataclass(frozen=True, eq=False)
class Record:
    """An ECG recording.

    Attributes:
        signal: float32 (time, lead), in mV. Missing samples are NaN.
        fs: samples per second, from 10 to 100,000.
        leads: the name of each column, in the standard spelling.
        age: in years, or None if unknown.
        sex: "male", "female", or None if unknown.
        labels: diagnoses as the file gives them: SNOMED codes or names.
        name: the file's name without its suffix.
        patient: the patient's id, if the file gives one.
        simulated: whether the file says that our simulator made it.
        warnings: anything that the reader found suspect.
        targets: regression targets by name, for training on records in memory.
        covariates: numbers and categories by column name, for a run with `[covariates]`. Those that
            are not here are looked up in the label tables beside the `file`.
        file: where `read_record` found it.
        device_measurements: the recording device's measurements, named as in `Measurement`. The QTc
            is also or only `qtc_ms`, as files seldom name the correction formula.
        device_statements: the device's automatic interpretation. It is never used as a label.

    Examples:
        >>> Record(np.zeros((1000, 2)), fs=500, leads=["i", "AVF"]).leads
        ('I', 'aVF')
    """

    signal: np.ndarray = field(repr=False)
    fs: float
    leads: Sequence[str]
    age: float | None = None
    sex: str | None = None
    labels: Sequence[str] = ()
    name: str = field(default="record", kw_only=True)
    patient: str | None = field(default=None, kw_only=True)
    simulated: bool = field(default=False, kw_only=True)
    warnings: Sequence[str] = field(default=(), kw_only=True)
    targets: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    covariates: Mapping[str, Any] = field(default_factory=dict, kw_only=True, repr=False)
    file: Path | None = field(default=None, kw_only=True, repr=False)
    device_measurements: Mapping[str, float] = field(default_factory=dict, kw_only=True)
    device_statements: Sequence[str] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        facts = {"age": parse_age(self.age), "sex": parse_sex(self.sex)}
        warnings = [
            f"the {fact} is not understood: {str(getattr(self, fact))[:40]!r}"
            for fact, value in facts.items()
            if value is None and not is_unknown(getattr(self, fact))
        ]
        normalized = {
            "signal": np.ascontiguousarray(self.signal, np.float32),
            "fs": float(self.fs),
            "leads": tuple(canonical_lead(lead) for lead in _as_tuple(self.leads)),
            **facts,
            "labels": _as_tuple(self.labels),
            "warnings": (*self.warnings, *warnings),
            "device_statements": _as_tuple(self.device_statements),
        }
        for name, value in normalized.items():
            object.__setattr__(self, name, value)
        if self.signal.ndim != 2 or self.signal.shape[1] != len(self.leads) or not self.signal.size:
            raise EcgjaxError(
                f"a signal of shape {self.signal.shape} does not fit {len(self.leads)} lead "
                "names; it must be (time, lead), and not empty"
            )
        check_rate(self.fs)

    @property
    def duration_s(self) -> float:
        """The length in seconds."""
        return len(self.signal) / self.fs


def _as_tuple(names: Sequence[str]) -> tuple[str, ...]:
    """A tuple of names. A single string is one name, not a sequence of letters."""
    return (names,) if isinstance(names, str) else tuple(names)


@lru_cache(maxsize=64)
def millivolts_per(units: str) -> float | None:
    """The size of a unit in mV, or None if it is not a voltage.

    >>> millivolts_per("MICROVOLTS"), millivolts_per("5 uV"), millivolts_per("mmHg")
    (0.001, 0.005, None)
    """
    name = units.strip().casefold().removesuffix("s")
    if multiple := re.fullmatch(r"(\d{1,9}(?:\.\d+)?) ?(\D+)", name):
        return float(multiple[1]) * _TO_MILLIVOLTS.get(multiple[2], 0) or None
    return _TO_MILLIVOLTS.get(name)


def fingerprint(record: Record) -> str:
    """A hash for detecting duplicates, invariant to file name, format, lead order and gain.

    It hashes where each lead rises and falls. Runs store it, so it must never change.
    """
    by_name = np.argsort(record.leads, kind="stable")
    signal = record.signal[:, by_name]
    slopes = (signal[1:] > signal[:-1]).astype(np.int8) - (signal[1:] < signal[:-1])
    return hashlib.sha256(slopes.tobytes()).hexdigest()[:20]
