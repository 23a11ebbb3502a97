"""Reading a long recording in chunks, so that memory use does not grow with its length."""

import dataclasses
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Self

import numpy as np

from ecgjax._errors import EcgjaxError, suggest
from ecgjax._leads import canonical_lead, numbered_repeats
from ecgjax.config._data_keys import Hints
from ecgjax.io._plausibility import signal_warnings
from ecgjax.io._read import checksum_warnings, locate, read_whole, reporting_read_errors
from ecgjax.io._record import Record
from ecgjax.io._signals import Signals
from ecgjax.io.formats._containers import open_signals
from ecgjax.runtime._storage import local

_CHUNK = 2**20  # samples of all leads together
CHECKED_SAMPLES = 2**15  # at the start, checked for plausibility


class Recording:
    """A chunked reader. WFDB `.dat`, EDF and `.npy` stay on disk; other formats are read whole.

    Attributes:
        start: a Record of the first samples, which gives the sampling rate, leads and patient.
        files: all files that make up the recording.
        warnings: anything that the reader found suspect; complete once `chunks` is exhausted.
    """

    def __init__(self, path: str | os.PathLike[str], hints: Hints) -> None:
        self.path = locate(local(path))
        with reporting_read_errors(self.path):
            signals = open_signals(self.path, hints)
            self._signals: Signals | None = signals
            self._read: Callable[[int, int], np.ndarray] = signals.read
            self.files, self.length = list(signals.files), signals.length
            if not signals.can_seek:
                whole = signals.read_all()
                self.length, self._read = len(whole), lambda start, end: whole[start:end]
            self.start = start = signals.record(self._read(0, min(CHECKED_SAMPLES, self.length)))
            self.warnings = [*start.warnings, *signal_warnings(start.signal, start.leads, False)]
        self._columns = list(range(len(start.leads)))

    @classmethod
    def of(cls, record: Record) -> Self:
        """Wrap a Record that is already in memory."""
        self = cls.__new__(cls)
        self.path, self.files, self.length = Path(record.name), [], len(record.signal)
        self.start, self._signals = record, None
        doubts = signal_warnings(record.signal[:CHECKED_SAMPLES], record.leads, False)
        self.warnings = list(dict.fromkeys([*record.warnings, *doubts]))
        self._read = lambda start, end: record.signal[start:end]
        self._columns = list(range(len(record.leads)))
        return self

    @property
    def frame_rate(self) -> float:
        return self.start.fs / (self._signals.per_frame if self._signals else 1)

    def whole(self) -> Record:
        """All of it, with the warnings that `read_record` gives."""
        with reporting_read_errors(self.path):
            return read_whole(self._signals) if self._signals else self.start

    def keep(self, leads: Sequence[str]) -> None:
        """Restrict the recording to `leads`, in that order. A name's second use is `NAME (2)`."""
        present = numbered_repeats(self.start.leads)
        named = [canonical_lead(lead) for lead in leads]
        wanted = [name for name in numbered_repeats(named) if name in present or name in named]
        for lead in wanted:
            if lead not in present:
                raise EcgjaxError(f"{self.path}: has no lead {lead}; {suggest(lead, present)}")
        self._columns = [self._columns[present.index(lead)] for lead in wanted]
        self.start = dataclasses.replace(self.start, signal=self.read(0, 1), leads=wanted)

    def read(self, start: int, end: int) -> np.ndarray:
        """Samples `start` to `end` as (time, lead) in mV, clipped to the recording's length."""
        with reporting_read_errors(self.path):
            return self._read(max(start, 0), min(end, self.length))[:, self._columns]

    def chunks(self) -> Iterator[np.ndarray]:
        size = max(_CHUNK // len(self.start.leads), 1)
        for start in range(0, self.length, size):
            yield self.read(start, start + size)
        self.warnings += checksum_warnings(self._signals) if self._signals else []
