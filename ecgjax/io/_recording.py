"""A recording that is read a piece at a time, so that its length does not decide the memory."""

import dataclasses
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from ecgjax._errors import EcgjaxError, some, suggest
from ecgjax._leads import canonical_lead
from ecgjax.config._schema import Hints
from ecgjax.io._header import read_header
from ecgjax.io._read import locate, naming_faults, read_file
from ecgjax.io._wfdb import ALTERED, WfdbSignals

_CHUNK = 2**20  # samples of all leads together


class Recording:
    """WFDB `.dat` files stay on disk. Other formats are read whole.

    Attributes:
        start: a Record of the first samples, for its rate, leads and patient.
        files: all that belong to it.
        warnings: what the reader found doubtful; complete once `chunks` has been gone through.
    """

    def __init__(self, path: str | os.PathLike[str], hints: Hints) -> None:
        self.path = locate(Path(path).expanduser())
        self.files, self._signals = [self.path], None
        with naming_faults(self.path):
            if self.path.suffix.lower() == ".hea":
                signals = WfdbSignals(self.path, read_header(self.path), hints)
                self.files += signals.files.values()
                self._signals = signals if signals.can_seek else None
            self._read: Callable[[int, int], np.ndarray]
            if self._signals:
                self.length, self._read = self._signals.length, self._signals.read
                self.start = self._signals.record(self._read(0, 1))
            else:
                self.start = whole = read_file(self.path, hints)
                self.length, self._read = len(whole.signal), lambda a, b: whole.signal[a:b]
        self.warnings = list(self.start.warnings)
        self._columns = list(range(len(self.start.leads)))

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
        if self._signals and (altered := self._signals.altered()):
            self.warnings.append(f"{ALTERED} {some(altered)}")
