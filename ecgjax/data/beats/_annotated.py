"""The annotated beats of prepared records, and the network inputs that they make."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ecgjax._errors import EcgjaxError, some
from ecgjax._files import printable
from ecgjax.config._data_keys import Preprocess
from ecgjax.config._task_keys import Beats
from ecgjax.data._classes import NO_CLASS
from ecgjax.data._dataset import Dataset
from ecgjax.io._annotations import BEAT_SYMBOLS, read_annotations
from ecgjax.io._read import read_frame_rate
from ecgjax.io._skipped import Skipped
from ecgjax.signal._beats import centre_beats, cut_beats
from ecgjax.signal._context import Memory, all_in_context, level


@dataclass(frozen=True)
class Marks:
    """One record's beats, in order of time."""

    samples: np.ndarray  # at the file's sampling rate
    places: np.ndarray  # sample indices in the conditioned signal
    classes: np.ndarray  # NO_CLASS for a beat that is in none of the card's classes
    digest: str

    def rows(self, samples: Sequence[int] = ()) -> np.ndarray:
        """The indices of the beats at `samples`, or of all beats if `samples` is empty."""
        return np.flatnonzero(np.isin(self.samples, samples) | (not samples))


class Inputs(NamedTuple):
    signal: np.ndarray  # (beat, time, lead), in mV
    meta: np.ndarray


class BeatSet:
    """Records' beat annotations. `marks` has the records with beats, and `skipped` the others."""

    def __init__(self, dataset: Dataset, names: Iterable[str], settings: Beats) -> None:
        self.dataset, self.settings = dataset, settings
        self.marks: dict[str, Marks] = {}
        self.skipped: list[Skipped] = []
        for name in names:
            try:
                self.marks[name] = self._read(name)
            except EcgjaxError as error:
                self.skipped.append(Skipped(name, printable(str(error))))

    def inputs(
        self, name: str, rows: np.ndarray, record: tuple[np.ndarray, np.ndarray] | None = None
    ) -> Inputs:
        """The inputs of the beats at `rows`. `record` replaces the prepared signal and meta."""
        signal, meta = record or self.dataset.read(name)
        places, preprocess = self.marks[name].places, self.dataset.settings
        if self.settings.context:
            views, rhythm = context_inputs(signal, places, preprocess, self.settings)
            return Inputs(views[rows], rhythm[rows])
        beats = cut_beats(signal, places[rows], self.settings.before, preprocess.slice_length)
        return Inputs(beats, np.tile(meta, (len(rows), 1)))

    def _read(self, name: str) -> Marks:
        dataset, settings, card = self.dataset, self.settings, self.dataset.card
        file, length = dataset.files[name], dataset.entries[name].samples
        marks = read_annotations(file, card.annotations)
        fs = read_frame_rate(file, dataset.hints)
        first, last = settings.drop_annotations
        kept = slice(first, max(len(marks.samples) - last, 0))
        times_s, symbols = marks.samples[kept] / (marks.fs or fs), marks.symbols[kept]

        index = {s: i for i, (key, more) in enumerate(card.classes.items()) for s in (key, *more)}
        places = np.rint(times_s * dataset.settings.fs).astype(int)
        window = dataset.settings.slice_length
        # The papers drop a beat whose window runs off the record. A context needs every beat.
        before, span = (0, 0) if settings.context else (settings.before, window)
        inside = (places >= before) & (places - before + span <= length)
        usable = np.flatnonzero(inside & np.isin(symbols, [*BEAT_SYMBOLS, *index]))
        samples, once = np.unique(np.rint(times_s[usable] * fs).astype(int), return_index=True)
        if not len(samples):
            raise EcgjaxError(
                f"{file}: its .{card.annotations} file marks no beat inside it (it has "
                f"{some(sorted(set(marks.symbols))) or 'nothing'}); check that they belong together"
            )
        symbols = symbols[usable[once]].tolist()
        classes = np.array([index.get(symbol, NO_CLASS) for symbol in symbols])
        digest = hashlib.sha256(repr((samples.tolist(), symbols)).encode()).hexdigest()[:20]
        return Marks(samples, places[usable[once]], classes, digest)


def context_inputs(
    signal: np.ndarray, places: np.ndarray, preprocess: Preprocess, settings: Beats
) -> Inputs:
    """The inputs, with context, of all beats of one conditioned recording."""
    places = centre_beats(signal, places, preprocess.fs)
    beats = level(cut_beats(signal, places, settings.before, preprocess.slice_length))
    memory = Memory() if settings.memory else None
    return Inputs(*all_in_context(places / preprocess.fs, beats, memory))
