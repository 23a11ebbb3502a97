"""A recording that is read a piece at a time, so that its length does not decide the memory."""

import dataclasses
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Self

import numpy as np

from ecgjax._errors import EcgjaxError, suggest
from ecgjax._leads import canonical_lead
from ecgjax.config._data_keys import Hints
from ecgjax.io._plausibility import signal_doubts
from ecgjax.io._read import checksum_doubts, locate, naming_faults
from ecgjax.io._record import Record
from ecgjax.io._signals import Signals
from ecgjax.io.formats._containers import open_signals
from ecgjax.runtime._storage import local

_CHUNK = 2**20  # samples of all leads together
_CHECKED = 2**15  # samples at the start


class Recording:
    """WFDB `.dat`, EDF and `.npy` files stay on disk. Other formats are read whole.

    Attributes:
        start: a Record of the first samples, for its rate, leads and patient.
        files: all that belong to it.
        warnings: what the reader found doubtful; complete once `chunks` has been gone through.
    """

    def __init__(self, path: str | os.PathLike[str], hints: Hints) -> None:
        self.path = locate(local(path))
        with naming_faults(self.path):
            signals = open_signals(self.path, hints)
            self._signals: Signals | None = signals
            self._read: Callable[[int, int], np.ndarray] = signals.read
            self.files, self.length = list(signals.files), signals.length
            if not signals.can_seek:
                whole = signals.read_all()
                self.length, self._read = len(whole), lambda start, end: whole[start:end]
            self.start = start = signals.record(self._read(0, min(_CHECKED, self.length)))
            self.warnings = [*start.warnings, *signal_doubts(start.signal, start.leads, False)]
        self._columns = list(range(len(start.leads)))

    @classmethod
    def of(cls, record: Record) -> Self:
        """One that is in memory already."""
        self = cls.__new__(cls)
        self.path, self.files, self.length = Path(record.name), [], len(record.signal)
        self.start, self.warnings, self._signals = record, [], None
        self._read = lambda start, end: record.signal[start:end]
        self._columns = list(range(len(record.leads)))
        return self

    @property
    def frame_rate(self) -> float:
        return self.start.fs / (self._signals.per_frame if self._signals else 1)

    def keep(self, leads: Sequence[str]) -> None:
        """Leave out all other leads."""
        have = list(self.start.leads)
        for lead in (wanted := list(dict.fromkeys(map(canonical_lead, leads)))):
            if lead not in have:
                raise EcgjaxError(f"{self.path}: has no lead {lead}; {suggest(lead, have)}")
        self._columns = [self._columns[have.index(lead)] for lead in wanted]
        self.start = dataclasses.replace(self.start, signal=self.read(0, 1), leads=wanted)

    def read(self, start: int, end: int) -> np.ndarray:
        """(time, lead) in mV, as far as the recording reaches."""
        with naming_faults(self.path):
            return self._read(max(start, 0), min(end, self.length))[:, self._columns]

    def chunks(self) -> Iterator[np.ndarray]:
        size = max(_CHUNK // len(self.start.leads), 1)
        for start in range(0, self.length, size):
            yield self.read(start, start + size)
        self.warnings += checksum_doubts(self._signals) if self._signals else []
