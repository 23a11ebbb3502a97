"""Multi-segment WFDB records, read here since wfdb would open any path that a segment names."""

import dataclasses
import itertools
from pathlib import Path

import numpy as np

from ecgjax._errors import EcgjaxError, about
from ecgjax.config._data_keys import Hints
from ecgjax.io._limits import check_shape, check_unpacked
from ecgjax.io._record import Record
from ecgjax.io._signals import Signals, renamed
from ecgjax.io.formats.wfdb._comments import comment_metadata
from ecgjax.io.formats.wfdb._header import Header, Segment, read_header
from ecgjax.io.formats.wfdb._signals import WfdbSignals, has_ecg, rate


def open_wfdb(path: Path, hints: Hints) -> Signals:
    header = read_header(path)
    return (_Segments if header.segments else WfdbSignals)(path, header, hints)


class _Segments(Signals):
    """Concatenated segments. Leads match by name, and are NaN in gaps or segments without them."""

    def __init__(self, path: Path, header: Header, hints: Hints) -> None:
        self._path, self._header = path, header
        self._frame_rate = header.fs or rate(header, hints, 1)
        ends = list(itertools.accumulate(segment.length for segment in header.segments))
        self.length, inner = ends[-1], Hints(units=hints.units)
        if header.length not in (None, self.length):
            raise EcgjaxError(
                f"the header announces {header.length} samples, and its segments have "
                f"{self.length}; correct it"
            )
        opened = {
            segment: self._open(segment, inner)
            for segment in dict.fromkeys(header.segments)
            if segment.length and segment.name != "~"
        }
        self._parts = [
            (end - segment.length, part)
            for segment, end in zip(header.segments, ends, strict=True)
            if (part := opened.get(segment))
        ]
        self._names = list(dict.fromkeys(key for _, part in self._parts for key in _keys(part)))
        if not self._names:
            raise EcgjaxError("no segment has an ECG in V, mV or uV; choose another record")
        self.per_frame = max(part.per_frame for _, part in self._parts)
        self.fs, self.length = rate(header, hints, self.per_frame), self.length * self.per_frame
        self.leads = [name for name, _ in self._names]
        if hints.leads:
            self.leads = renamed(self.leads, hints.leads, "header")
        self.files = list(
            dict.fromkeys([path, *(f for _, part in self._parts for f in part.files)])
        )
        check_shape(self.length, len(self.leads), self.fs)
        check_unpacked(self.length * len(self.leads), sum(f.stat().st_size for f in self.files))

    def _open(self, segment: Segment, hints: Hints) -> WfdbSignals | None:
        path = self._path.with_name(f"{segment.name}.hea")
        if not path.is_file():
            raise EcgjaxError(f"its segment {path.name} is missing; put it beside the header")
        with about(path.name):
            header = read_header(path)
            if (
                header.segments
                or header.length not in (None, segment.length)
                or header.fs not in (None, self._frame_rate)
            ):
                raise EcgjaxError("differs in sampling rate or length; copy it again")
            header = dataclasses.replace(header, length=segment.length, fs=self._frame_rate)
            return WfdbSignals(path, header, hints) if has_ecg(header) else None

    def read(self, start: int, end: int | None) -> np.ndarray:
        end = self.length if end is None else end
        signal = np.full((end - start, len(self.leads)), np.nan, np.float32)
        for frame, part in self._parts:
            offset, length = frame * self.per_frame, part.length // part.per_frame * self.per_frame
            if (first := max(start - offset, 0)) < (last := min(end - offset, length)):
                rows = np.arange(first, last) * part.per_frame // self.per_frame
                low, high = int(rows[0]), int(rows[-1]) + 1
                samples = part.read(low, high) if part.can_seek else part.read_all()[low:high]
                columns = [self._names.index(key) for key in _keys(part)]
                signal[offset + first - start :][: last - first, columns] = samples[rows - low]
        return signal

    def altered(self) -> list[str]:
        return list(dict.fromkeys(lead for _, part in self._parts for lead in part.altered()))

    def record(self, signal: np.ndarray) -> Record:
        warnings = dict.fromkeys(text for _, part in self._parts for text in part.warnings)
        facts = {**comment_metadata(self._header), "name": self._path.stem}
        return Record(signal, self.fs, self.leads, warnings=list(warnings), **facts)


def _keys(part: Signals) -> list[tuple[str, int]]:
    """A unique (name, occurrence) key for each lead, since two signals may share a name."""
    return [(name, list(part.leads[:index]).count(name)) for index, name in enumerate(part.leads)]
