"""The input pipeline's throughput on this host, measured on records of random numbers."""

import os
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from ecgjax.config._card import Card
from ecgjax.config._data_keys import Hints
from ecgjax.config._schema import Config
from ecgjax.data._dataset import Dataset, open_dataset
from ecgjax.data.pipeline._pipeline import Feed, Pipeline
from ecgjax.io._folders import list_records
from ecgjax.tasks._task import Task, task_of

_RECORDS, _MAX_BATCH_SIZE, _TIMED_S = 8, 128, 1.5


@contextmanager
def stand_in_pipeline(
    config: Config, card: Card, hosts: int
) -> Iterator[Callable[[Feed], Pipeline]]:
    """Yield a function that gives one host's pipeline for a feed."""
    with scratch() as folder:
        task = task_of(config, card)
        dataset = _random_dataset(config, card, task, folder)
        encode = partial(task.labels, settings=config.train)

        def pipeline(feed: Feed) -> Pipeline:
            size = max(config.train.batch_size // hosts, 1)
            size = size if feed.form == "indices" else min(size, _MAX_BATCH_SIZE)
            train = config.train.model_copy(update={"batch_size": size})
            of_host = config.model_copy(update={"train": train})
            return Pipeline(task.unit.stand_ins(dataset, of_host, encode), of_host)

        yield pipeline


def examples_per_s(pipeline: Pipeline, feed: Feed, processes: int) -> float:
    with pipeline.between(0, 10**9, processes, feed) as stream:
        for _ in range(8 * max(processes, 1)):  # drain the prefetched batches
            next(stream)
        start, sent = time.perf_counter(), 0
        while (elapsed := time.perf_counter() - start) < _TIMED_S:
            next(stream)
            sent += 1
    return sent * feed.steps * len(pipeline.rows) / elapsed


@contextmanager
def scratch() -> Iterator[Path]:
    """A temporary folder for records, with a temporary cache in place of the user's."""
    before = os.environ.get("ECGJAX_CACHE", "")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["ECGJAX_CACHE"] = f"{folder}/cache"
        try:
            yield Path(folder, "a", "b", "c", "records")  # out of reach of label tables above
        finally:
            os.environ["ECGJAX_CACHE"] = before


def _random_dataset(config: Config, card: Card, task: Task, folder: Path) -> Dataset:
    settings, rng = config.preprocess, np.random.default_rng(0)
    seconds = max(10, (settings.skip + settings.slice_length) / settings.fs)
    seconds *= task.unit.STAND_IN_SPANS
    folder.mkdir(parents=True)
    for index in range(_RECORDS):
        signal = rng.normal(0, 0.3, (round(seconds * settings.fs), len(settings.leads)))
        np.savez(
            folder / f"{index}.npz", signal=signal, fs=settings.fs, units="mV", leads=settings.leads
        )
    return open_dataset(list_records([folder]), card, settings, Hints(), None, config.target_names)
