"""Converting what a format's reader returns, plus --fs, --units and --leads, to leads in mV."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ecgjax._errors import EcgjaxError, some
from ecgjax._leads import STANDARD_LEADS
from ecgjax.config._data_keys import Hints
from ecgjax.io._limits import check_memory, check_shape
from ecgjax.io._record import Record, millivolts_per
from ecgjax.io.text._column_titles import is_ecg, is_index, is_other_signal, is_time

_BLOCK = 2**18  # samples of each lead that are converted at once
_MV_RANGE = (0.2, 20)  # a largest peak-to-peak amplitude that only fits an ECG in mV


class Signals(ABC):
    """A file's leads, read whole or, if `can_seek`, in chunks."""

    fs: float
    length: int
    leads: Sequence[str]
    files: Sequence[Path]  # all files that make up the record
    can_seek: bool = True
    per_frame: int = 1  # samples per WFDB frame, the unit that annotations count in

    @abstractmethod
    def read(self, start: int, end: int | None) -> np.ndarray:
        """Samples `start` to `end` as float32 (time, lead), in mV."""

    @abstractmethod
    def record(self, signal: np.ndarray) -> Record:
        """Wrap `signal` in a Record with the file's sampling rate, lead names and patient."""

    def altered(self) -> list[str]:
        """The leads that fail their checksum. Valid once all samples have been read in order."""
        return []

    def read_all(self) -> np.ndarray:
        check_memory(8 * self.length * len(self.leads))
        if not self.can_seek or self.length <= _BLOCK:
            return self.read(0, self.length or None)
        signal = np.empty((self.length, len(self.leads)), np.float32)
        for start in range(0, self.length, _BLOCK):
            signal[start : start + _BLOCK] = self.read(start, min(start + _BLOCK, self.length))
        return signal


class Channel(NamedTuple):
    """A channel's name and calibration: a raw value times `gain`, plus `offset`, is in `units`."""

    name: str | None
    units: str | None = None
    gain: float = 1.0
    offset: float = 0.0


@dataclass
class Stored:
    """A file's contents as its format's reader returns them. None means "not stated"."""

    channels: Sequence[Channel]
    length: int
    values: Callable[[slice, list[int]], np.ndarray]  # (rows, channels) -> (time, channel) array
    fs: float | None = None
    usual: Hints = Hints()  # noqa: RUF009  # the format's defaults, which flags override
    facts: dict[str, Any] = field(default_factory=dict)  # other Record fields, such as the age
    warnings: list[str] = field(default_factory=list)
    remedy: str = ""  # how to supply missing metadata other than by flags
    only_ecg: bool = False  # whether the format holds no other signals

    @classmethod
    def of_table(
        cls, channels: Sequence[Channel], table: np.ndarray, fs: float | None, **more: Any
    ) -> "Stored":
        """Wrap a (time, channel) array that is in memory."""
        return cls(channels, len(table), lambda rows, columns: table[rows][:, columns], fs, **more)


def contradiction(flag: str, stated: object, source: str = "file") -> EcgjaxError:
    return EcgjaxError(f"the {source} states {stated}, unlike {flag}; drop the flag or correct it")


def renamed(stated: Sequence[str | None], given: Sequence[str], source: str = "file") -> list[str]:
    """Apply --leads, which may rename any signal, but not one standard lead to another."""
    if len(given) != len(stated):
        raise EcgjaxError(
            f"the {source} states {len(stated)} signals, and --leads names {len(given)}; name each"
        )
    for name, new in zip(stated, given, strict=True):
        if name in STANDARD_LEADS and new not in (name, "-"):
            raise contradiction("--leads", f"lead {name} in the place of {new}", source)
    return list(given)


def given_leads(hints: Hints) -> list[str]:
    """The names in --leads, without any time or index column that the user also listed."""
    return [name for name in hints.leads or () if not is_time(name) and not is_index(name)]


def ecg_channels(channels: Sequence[Channel]) -> list[int]:
    """Indices of the channels named as ECG or, if there are none, of all that could be ECG."""
    possible = [
        index
        for index, channel in enumerate(channels)
        if not is_other_signal(channel.name)
        and (not channel.units or millivolts_per(channel.units) or is_ecg(channel.name))
    ]
    return [index for index in possible if is_ecg(channels[index].name)] or possible


class ResolvedSignals(Signals):
    """Signals with metadata from the file and the flags. One error lists all that is missing."""

    def __init__(self, path: Path, stored: Stored, hints: Hints) -> None:
        if not stored.length or not stored.channels:
            raise EcgjaxError("has no samples; copy it again")
        check_shape(stored.length, len(stored.channels))
        self.files, self.length, self._stored = [path], stored.length, stored
        self._name, self._warnings = path.stem, list(stored.warnings)
        names = self._choose(hints)
        self._columns = list(names)
        self.leads = [name or f"signal {index + 1}" for index, name in names.items()]
        channels = [stored.channels[index] for index in names]
        self._gains = np.array([channel.gain for channel in channels])
        self._offsets = np.array([channel.offset for channel in channels])
        if not (np.isfinite([self._gains, self._offsets]).all() and self._gains.all()):
            raise EcgjaxError("a lead's scale is zero or not a number; export it again")

        if hints.fs and stored.fs and abs(hints.fs / stored.fs - 1) > 1e-3:
            raise contradiction("--fs", f"{stored.fs:g} Hz")
        fs = hints.fs or stored.fs or stored.usual.fs
        scales = [_size(channel, stored, hints) for channel in channels]
        missing = {} if fs else {"--fs": "its sampling rate"}
        if not all(scales):
            missing["--units"] = "its units"
        if len(names) > 1 and not all(names.values()):
            missing["--leads"] = f"the names of its {len(names)} leads"
        if list(missing) == ["--units"] and self._fits_millivolts():
            self._warnings.append("units are not stated and are taken as mV; confirm with --units")
        elif missing:
            facts, flags = " or ".join(missing.values()), " and ".join(missing)
            raise EcgjaxError(f"does not state {facts}; give {flags}{stored.remedy}")
        self.fs, self._sizes = fs or 0.0, np.array([size or 1.0 for size in scales])
        check_shape(self.length, len(names), fs)

    def _choose(self, hints: Hints) -> dict[int, str | None]:
        """Select the ECG channels, and return their names by channel index."""
        channels, defaults = self._stored.channels, self._stored.usual.leads or ()
        indices = range(len(channels)) if self._stored.only_ecg else ecg_channels(channels)
        names = {index: channels[index].name for index in indices}
        if given := given_leads(hints):
            positions = list(names) if len(given) == len(names) else range(len(channels))
            given = renamed([channels[index].name for index in positions], given)
            names = {
                i: new for i, new in zip(positions, given, strict=True) if not is_other_signal(new)
            }
        elif len(defaults) == len(names) and not any(names.values()):
            names = dict(zip(names, defaults, strict=True))
        others = [c.name or f"signal {i + 1}" for i, c in enumerate(channels) if i not in names]
        if not names:
            raise EcgjaxError(f"has no ECG among {some(others)}; if it has, name it with --leads")
        if others:
            self._warnings.append(f"left out channels that are not ECG leads: {some(others)}")
        return names

    def _fits_millivolts(self) -> bool:
        """Whether the values look like mV. Whole numbers do not, as they could be ADC counts."""
        values = self._physical(0, _BLOCK)
        swing = np.fmax.reduce(np.fmax.reduce(values) - np.fmin.reduce(values))
        return _MV_RANGE[0] <= swing <= _MV_RANGE[1] and bool((values % 1 > 0).any())

    def _physical(self, start: int, end: int | None) -> np.ndarray:
        rows = slice(*slice(start, end).indices(self.length))
        return self._stored.values(rows, self._columns) * self._gains + self._offsets

    def read(self, start: int, end: int | None) -> np.ndarray:
        signal = (self._physical(start, end) * self._sizes).astype(np.float32)
        signal[np.isinf(signal)] = np.nan
        return signal

    def record(self, signal: np.ndarray) -> Record:
        facts = {"name": self._name, "warnings": self._warnings, **self._stored.facts}
        return Record(signal, self.fs, self.leads, **facts)


def _size(channel: Channel, stored: Stored, hints: Hints) -> float | None:
    """A channel's unit in mV. Unknown units, such as "adu", need --units."""
    stated, given = (millivolts_per(units or "") for units in (channel.units, hints.units))
    if stated and given and stated != given:
        raise contradiction("--units", channel.units)
    if channel.units and not stated and not given:
        raise EcgjaxError(
            f"its units, '{channel.units}', are not a voltage; give their size with --units, such "
            "as 4.88uV"
        )
    return stated or given or millivolts_per(stored.usual.units or "")
