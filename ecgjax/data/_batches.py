"""Batches of slices: shuffled and augmented for training, in order for prediction."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import grain
import numpy as np

from ecgjax.config._schema import Config, Preprocess
from ecgjax.data._classes import strata
from ecgjax.data._dataset import Dataset
from ecgjax.data._sampling import DRAWS_VERSION, draws
from ecgjax.data._targets import Targets
from ecgjax.signal._augment import perturb, random_subset, translate
from ecgjax.signal._preprocess import Slicer, example_starts, input_shape

Batch = dict[str, np.ndarray]  # see `ecgjax.training.make_step`

KEPT_BYTES = 2**29  # of training records, in memory


class TrainingBatches:
    """An endless stream in which a batch depends only on the seed and the step.

    Of several `hosts`, each reads only its own rows of every batch.
    """

    def __init__(
        self,
        dataset: Dataset,
        names: Sequence[str],
        config: Config,
        host: int = 0,
        hosts: int = 1,
        version: int = DRAWS_VERSION,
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
        in_order = [pool for _, pool in sorted(pools.items())]
        self._draw = draws(version, in_order, config.seed, config.train.balance)
        self._perturb = partial(
            perturb, fs=config.preprocess.fs, settings=config.augment, coarse=version > 1
        )
        self._kept: dict[str, tuple[np.ndarray, np.ndarray, Slicer]] = {}
        self._room = KEPT_BYTES

    def between(self, first_step: int, last_step: int) -> grain.DatasetIterator:
        """The batches from `first_step` up to `last_step`, read ahead by threads."""
        return _read_ahead(self._batch, first_step, last_step, self._config.train.workers)

    def _batch(self, step: int) -> Batch:
        settings, augment = self._config.preprocess, self._config.augment
        share = self._config.train.batch_size // self._hosts
        signals, others = np.empty((share, *input_shape(settings)), np.float32), []
        for index, row in enumerate(signals, (step * self._hosts + self._host) * share):
            (name, start), rng = self._draw(index)
            signal, meta, slicer = self._read(name)
            if augment.lead_subsets and rng.random() < augment.lead_subsets:
                slicer = Slicer(random_subset(signal, settings.leads, rng), settings)
            start = translate(start, augment.shift, len(signal), settings.slice_length, rng)
            slicer.at(start, partial(self._perturb, rng=rng), out=row)
            others.append({"meta": meta, **self._targets(self._dataset.classes[name])})
        return {"signal": signals, **{key: np.array([o[key] for o in others]) for key in others[0]}}

    def _read(self, name: str) -> tuple[np.ndarray, np.ndarray, Slicer]:
        """The first records that fit stay in memory: under shuffling, none are better."""
        if name in self._kept:
            return self._kept[name]
        signal, meta = self._dataset.read(name)
        record = signal, meta, Slicer(signal, self._config.preprocess)
        if signal.nbytes <= self._room:
            self._kept[name], self._room = record, self._room - signal.nbytes
        return record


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

        return _read_ahead(batch, first_step, last_step, self._config.train.workers)


def _read_ahead(
    batch: Callable[[int], Batch], first_step: int, last_step: int, workers: int
) -> grain.DatasetIterator:
    options = grain.ReadOptions(num_threads=workers, prefetch_buffer_size=4 * workers)
    return iter(grain.MapDataset.range(first_step, last_step).map(batch).to_iter_dataset(options))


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
