"""Training batches: slices, shuffled and augmented."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial

import grain
import numpy as np

from ecgjax.config._schema import Config
from ecgjax.data._classes import strata
from ecgjax.data._dataset import Dataset
from ecgjax.data._sampling import DRAWS_VERSION, draws
from ecgjax.data._targets import labels_of
from ecgjax.io._limits import memory_bytes
from ecgjax.signal._augment import as_handheld, perturb, random_subset, translate
from ecgjax.signal._preprocess import Slicer, encode_meta, example_starts, input_shape

Batch = dict[str, np.ndarray]  # see `ecgjax.training.make_step`

KEPT_SHARE = 1 / 8  # of the memory, for training records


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
        entries = [dataset.entries[name] for name in classes]
        self._row_of = {name: row for row, name in enumerate(classes)}
        self._facts = {
            "meta": np.array([encode_meta(entry.age, entry.sex) for entry in entries]),
            **labels_of(dataset, list(classes), config.train),
        }
        stratum = strata(classes, dataset.card.multilabel) if config.train.balance else {}
        pools: dict[int, list] = defaultdict(list)  # one, or one per class to draw from in turn
        for name in names:
            starts = example_starts(dataset.entries[name].samples, config.preprocess)
            pools[stratum.get(name, 0)] += [(name, s) for s in starts]
        self.steps_per_epoch = -(-sum(map(len, pools.values())) // config.train.batch_size)
        in_order = [pool for _, pool in sorted(pools.items())]
        self._draw = draws(version, in_order, config.seed, config.train.balance)
        self._perturb = partial(
            perturb, fs=config.preprocess.fs, settings=config.augment, coarse=version > 1
        )
        self._kept: dict[str, tuple[np.ndarray, Slicer]] = {}
        self._room = KEPT_SHARE * memory_bytes()

    def between(self, first_step: int, last_step: int) -> grain.DatasetIterator:
        """The batches from `first_step` up to `last_step`, read ahead by threads."""
        return _read_ahead(self.batch, first_step, last_step, self._config.train.workers)

    def batch(self, step: int) -> Batch:
        settings, augment = self._config.preprocess, self._config.augment
        share = self._config.train.batch_size // self._hosts
        signals, rows = np.empty((share, *input_shape(settings)), np.float32), []
        for index, out in enumerate(signals, (step * self._hosts + self._host) * share):
            (name, start), rng = self._draw(index)
            signal, slicer = self._read(name)
            if augment.lead_subsets and rng.random() < augment.lead_subsets:
                signal = random_subset(signal, settings.leads, rng, augment.lead_sets)
                is_single = augment.handheld and np.count_nonzero(signal.any(axis=0)) == 1
                if is_single and rng.random() < augment.handheld:
                    signal = as_handheld(signal, settings.fs, rng)
                slicer = Slicer(signal, settings)
            start = translate(start, augment.shift, len(signal), settings.slice_length, rng)
            if augment.shorten and rng.random() < augment.shorten:
                length = rng.integers(settings.slice_length // 2, settings.slice_length)
                start, slicer = 0, Slicer(signal[max(start, 0) :][:length], settings)
            slicer.at(start, partial(self._perturb, rng=rng), out=out)
            rows.append(self._row_of[name])
        return {"signal": signals, **{key: each[rows] for key, each in self._facts.items()}}

    def _read(self, name: str) -> tuple[np.ndarray, Slicer]:
        """The first records that fit stay in memory: under shuffling, none are better."""
        if name in self._kept:
            return self._kept[name]
        signal, _ = self._dataset.read(name)
        record = signal, Slicer(signal, self._config.preprocess)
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
