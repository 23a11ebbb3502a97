"""Batches of slices: shuffled and augmented for training, in order for prediction."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import grain
import numpy as np

from ecgjax.config._schema import Config, Preprocess
from ecgjax.data._augment import perturb, random_subset, translate
from ecgjax.data._dataset import Dataset
from ecgjax.data._labels import strata
from ecgjax.data._targets import Targets
from ecgjax.signal._preprocess import Slicer, example_starts

Batch = dict[str, np.ndarray]  # see `ecgjax.training.make_step`


class TrainingBatches:
    """An endless stream in which a batch depends only on the seed and the step.

    Of several `hosts`, each reads only its own rows of every batch.
    """

    def __init__(
        self, dataset: Dataset, names: Sequence[str], config: Config, host: int = 0, hosts: int = 1
    ) -> None:
        self._dataset, self._config, self._host, self._hosts = dataset, config, host, hosts
        classes = {name: dataset.classes[name] for name in names}
        self._targets = Targets(list(classes.values()), config.train, dataset.card)
        stratum = strata(classes, dataset.card.multilabel)
        pools: dict[int, list] = defaultdict(list)  # one, or one per class to draw from in turn
        for name in names:
            starts = example_starts(dataset.entries[name].samples, config.preprocess)
            pools[stratum[name] if config.train.balance else 0] += [(name, s) for s in starts]
        self.steps_per_epoch = -(-sum(map(len, pools.values())) // config.train.batch_size)
        streams = [
            grain.MapDataset.source(pool).seed(config.seed).shuffle().repeat()
            for _, pool in sorted(pools.items())
        ]
        slices = grain.MapDataset.mix(streams) if config.train.balance else streams[0]
        self._examples = slices.random_map(self._example)

    def _example(self, item: tuple[str, int], rng: np.random.Generator) -> Batch:
        name, start = item
        settings, augment = self._config.preprocess, self._config.augment
        signal, meta = self._dataset.read(name)
        if augment.lead_subsets and rng.random() < augment.lead_subsets:
            signal = random_subset(signal, settings.leads, rng)
        start = translate(start, augment.shift, len(signal), settings.slice_length, rng)
        change = partial(perturb, fs=settings.fs, settings=augment, rng=rng)
        return {
            "signal": Slicer(signal, settings).at(start, change),
            "meta": meta,
            **self._targets(self._dataset.classes[name]),
        }

    def between(self, first_step: int, last_step: int) -> grain.DatasetIterator:
        """The batches from `first_step` up to `last_step`, read ahead by threads."""
        workers, size = self._config.train.workers, self._config.train.batch_size
        shares = self._examples[first_step * size : last_step * size].batch(size // self._hosts)
        return _read_ahead(shares[self._host :: self._hosts], workers)


class DrawnBatches:
    """As `TrainingBatches`, for examples so small that a batch is made in one go.

    `make` gets the step and a generator that depends on it and the seed alone.
    """

    def __init__(
        self,
        make: Callable[[int, np.random.Generator], Batch],
        examples: int,
        config: Config,
        host: int = 0,
        hosts: int = 1,
    ) -> None:
        self.steps_per_epoch = -(-examples // config.train.batch_size)
        share = config.train.batch_size // hosts
        self._make, self._config, self._rows = make, config, slice(host * share, (host + 1) * share)

    def between(self, first_step: int, last_step: int) -> grain.DatasetIterator:
        def batch(step: int) -> Batch:
            whole = self._make(step, np.random.default_rng([self._config.seed, step]))
            return {name: values[self._rows] for name, values in whole.items()}

        steps = grain.MapDataset.range(first_step, last_step)
        return _read_ahead(steps.map(batch), self._config.train.workers)


def _read_ahead(batches: grain.MapDataset, workers: int) -> grain.DatasetIterator:
    options = grain.ReadOptions(num_threads=workers, prefetch_buffer_size=4 * workers)
    return iter(batches.to_iter_dataset(options))


class OrderedBatch(NamedTuple):
    signal: np.ndarray
    meta: np.ndarray
    owners: np.ndarray  # the record of each real slice; rows beyond these are padding


def ordered_batches(
    records: Iterable[tuple[np.ndarray, np.ndarray]], settings: Preprocess, size: int
) -> Iterator[OrderedBatch]:
    """Every slice of every (conditioned signal, meta) once, in batches of one shape."""

    def slices() -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
        for owner, (signal, meta) in enumerate(records):
            slicer = Slicer(signal, settings)
            for start in slicer.starts:
                yield slicer.at(start), meta, owner

    stream = slices()
    while rows := list(itertools.islice(stream, size)):
        signals, metas, owners = zip(*rows, *[rows[-1]] * (size - len(rows)), strict=True)
        yield OrderedBatch(np.stack(signals), np.stack(metas), np.array(owners[: len(rows)]))
