"""The class of every sample of prepared records, from their WFDB annotations."""

import hashlib
from collections.abc import Iterable, Iterator

import numpy as np

from ecgjax._errors import EcgjaxError, some
from ecgjax._files import printable
from ecgjax.config._task_keys import Segment
from ecgjax.data._dataset import Dataset
from ecgjax.io._annotations import Annotations, read_annotations
from ecgjax.io._read import read_frame_rate
from ecgjax.io._skipped import Skipped

MASKED = -1
_UNREADABLE = (-1, 255)  # the subtype of a `~`, signed or not


class SampleLabels:
    """`of` has each record's labels: (time, lead), or (time, 1) if its leads share one file."""

    def __init__(self, dataset: Dataset, names: Iterable[str], settings: Segment) -> None:
        self.dataset, self.settings = dataset, settings
        self.of: dict[str, np.ndarray] = {}
        self.skipped: list[Skipped] = []
        leads = [lead.lower() for lead in dataset.settings.leads]
        suffixes = leads if settings.per_lead else [dataset.card.annotations]
        for name in names:
            try:
                self.of[name] = np.column_stack([self._read(name, ext) for ext in suffixes])
            except EcgjaxError as error:
                self.skipped.append(Skipped(name, printable(str(error))))

    def digest(self, name: str) -> str:
        return hashlib.sha256(self.of[name].tobytes()).hexdigest()[:20]

    def of_live_leads(self, name: str) -> np.ndarray:
        """A record's (time, lead) labels, with flat leads masked."""
        return np.where(self.dataset.source[name].any(axis=0), self.of[name], MASKED)

    def marks(self, name: str, suffix: str) -> tuple[Annotations, np.ndarray]:
        """A record's annotations, and their positions in the conditioned signal."""
        dataset, file = self.dataset, self.dataset.files[name]
        marks = read_annotations(file, suffix)
        fs = marks.fs or read_frame_rate(file, dataset.hints)
        return marks, marks.samples * dataset.settings.fs / fs

    def _read(self, name: str, suffix: str) -> np.ndarray:
        dataset, file = self.dataset, self.dataset.files[name]
        (marks, places), length = self.marks(name, suffix), dataset.entries[name].samples
        index = {
            s: i for i, (key, more) in enumerate(dataset.card.classes.items()) for s in (key, *more)
        }
        spans = [
            (max(int(np.ceil(start)), 0), max(int(end) + 1, 0), index.get(symbol, 0))
            for start, end, symbol in self._spans(marks, places, length)
            if symbol in index or self.settings.marks in ("rhythms", "episodes")
        ]
        if not spans or spans[0][0] >= length:
            raise EcgjaxError(
                f"{file}: its .{suffix} file marks no {self.settings.marks} of the card's classes "
                f"(it has {some(sorted(set(marks.symbols))) or 'nothing'}); check segment.marks"
            )
        labels = np.full(length, MASKED, np.int16)
        labels[spans[0][0] : None if self.settings.marks == "episodes" else spans[-1][1]] = 0
        for start, end, label in spans:
            labels[start:end] = label
        changes = np.flatnonzero(marks.symbols == "~")
        for change, end in zip(changes, [*places[changes[1:]], length], strict=False):
            if marks.subtypes[change] in _UNREADABLE:
                labels[int(places[change]) : int(end)] = MASKED
        return labels

    def _spans(
        self, marks: Annotations, places: np.ndarray, length: int
    ) -> Iterator[tuple[float, float, str]]:
        symbols = marks.symbols.tolist()
        if self.settings.marks == "points":
            reach = max(self.settings.reach_s * self.dataset.settings.fs, 0.5)
            yield from zip(places - reach, places + reach, symbols, strict=True)
        elif self.settings.marks == "waves":
            for i in range(1, len(symbols) - 1):
                if (symbols[i - 1], symbols[i + 1]) == ("(", ")"):
                    yield places[i - 1], places[i + 1], symbols[i]
        else:
            changes = np.flatnonzero(marks.symbols == "+")
            notes = (marks.notes[i] for i in changes.tolist())
            rhythms = zip(places[changes], [*places[changes[1:]], length], notes, strict=False)
            if self.settings.marks == "rhythms":
                yield from rhythms
                return
            yield from [(0, length, ""), *rhythms]
            ends = np.append(places[marks.symbols == "]"], length)
            for start in places[marks.symbols == "["]:
                yield start, ends[min(np.searchsorted(ends, start), len(ends) - 1)], "["
