"""A recipe's batches, and how fast this host makes them, on stand-in records of random numbers."""

import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ecgjax.config._card import Card
from ecgjax.config._data_keys import Hints
from ecgjax.config._schema import Config
from ecgjax.data._classes import Classes
from ecgjax.data._dataset import Dataset, open_dataset
from ecgjax.data.beats._annotated import BeatSet
from ecgjax.data.beats._batches import BeatExamples
from ecgjax.data.pipeline._noisy_windows import NoisyExamples
from ecgjax.data.pipeline._pipeline import Batch, Examples, Pipeline
from ecgjax.data.pipeline._slices import RecordSlices
from ecgjax.data.samples._batches import SampleExamples
from ecgjax.data.samples._labels import SampleLabels
from ecgjax.io._annotations import Mark, write_annotations
from ecgjax.io._folders import list_records
from ecgjax.simulate._artefacts import Artefacts
from ecgjax.simulate._noise import WINDOW_S, Noise

_RECORDS, _MOST_ROWS, _TIMED_S = 8, 128, 1.5
_NONE_KEPT = 2**40  # readers, so that records come from the file, as those of a large database do


class Input(NamedTuple):
    batch: Batch
    examples_per_s: float


def measure_input(config: Config, card: Card, hosts: int, processes: int) -> Input:
    size = min(max(config.train.batch_size // hosts, 1), _MOST_ROWS)
    config = config.model_copy(
        update={"train": config.train.model_copy(update={"batch_size": size})}
    )
    with _scratch() as folder:
        pipeline = Pipeline(_examples(_stand_ins(config, card, folder), config), config)
        with pipeline.between(0, 10**9, processes) as stream:
            for _ in range(8 * max(processes, 1)):  # past what was made ahead
                batch = {key: np.array(x) for key, x in next(stream).items()}
            start, count = time.perf_counter(), 0
            while (elapsed := time.perf_counter() - start) < _TIMED_S:
                count += len(next(stream)["signal"])
    return Input(batch, count / elapsed)


@contextmanager
def _scratch() -> Iterator[Path]:
    """A folder for records, which leave nothing in the user's cache."""
    before = os.environ.get("ECGJAX_CACHE", "")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["ECGJAX_CACHE"] = f"{folder}/cache"
        try:
            yield Path(folder, "a", "b", "c", "records")  # out of reach of label tables above
        finally:
            os.environ["ECGJAX_CACHE"] = before


def _stand_ins(config: Config, card: Card, folder: Path) -> Dataset:
    settings, rng = config.preprocess, np.random.default_rng(0)
    card = card if card.classes else card.with_classes("ab")
    seconds = max(10, (settings.skip + settings.slice_length) / settings.fs)
    if config.beats or config.denoise or config.segment:
        seconds = 3 * max(seconds, WINDOW_S)
    folder.mkdir(parents=True)
    for index in range(_RECORDS):
        signal = rng.normal(0, 0.3, (round(seconds * settings.fs), len(settings.leads)))
        np.savez(
            folder / f"{index}.npz", signal=signal, fs=settings.fs, units="mV", leads=settings.leads
        )
        if card.annotations and config.beats:
            symbols = [(*more, name)[0] for name, more in card.classes.items()]
            places = [round(second * settings.fs) for second in range(1, int(seconds))]
            marks = [Mark(place, symbols[i % len(symbols)]) for i, place in enumerate(places)]
            write_annotations(folder / f"{index}.{card.annotations}", marks, settings.fs)
    found = open_dataset(list_records([folder]), card, settings, Hints(), None, config.targets)
    classes: dict[str, Classes] = {
        name: (i % len(card.classes),) for i, name in enumerate(found.entries)
    }
    return replace(
        found, classes=classes, values=dict.fromkeys(classes, (0.0,) * len(found.targets))
    )


def _examples(dataset: Dataset, config: Config) -> Examples:
    names = list(dataset.entries)
    if config.denoise:
        files = dict(zip(config.denoise.noise, dataset.files.values(), strict=False))
        noise = Noise(files, config.preprocess.fs, half=0)
        return NoisyExamples(dataset, names, noise, config, config.denoise)
    if config.segment:
        labels = SampleLabels(dataset, (), config.segment)
        labels.of = {n: np.ones(dataset.read(n)[0].shape, np.int16) for n in names}
        files = dict(zip(config.segment.noise, dataset.files.values(), strict=False))
        return SampleExamples(
            labels, names, Artefacts(files, config.preprocess) if files else None, config
        )
    if config.beats:  # beats that are made up beforehand cost a batch no more than others
        plain = config.beats.model_copy(update={"oversample": 0, "simulate": 0})
        beats = BeatSet(dataset, names, plain)
        return BeatExamples(beats, {n: own.rows() for n, own in beats.marks.items()}, config)
    return RecordSlices(dataset, names, config, readers=_NONE_KEPT)
