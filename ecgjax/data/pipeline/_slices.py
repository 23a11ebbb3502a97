"""Training examples of whole records: their slices, augmented one at a time.

`_packed` makes whole batches of them instead, unless an option needs each example's whole record.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ecgjax.config._schema import Config
from ecgjax.data._classes import strata
from ecgjax.data._dataset import Dataset
from ecgjax.data.pipeline._examples import Batch, Draw
from ecgjax.io._limits import free_memory_bytes
from ecgjax.signal._augment import as_handheld, perturb, random_subset, translate
from ecgjax.signal._preprocess import Slicer, encode_meta, example_starts, input_shape
from ecgjax.signal._printouts import random_printout

CACHE_FRACTION = 1 / 4  # of the free memory, for caching training records


class RecordSlices:
    """The training slices of the records in `names`. `labels` has one row per record.

    `readers` is how many processes on this machine hold a copy, and so share its memory.
    """

    def __init__(
        self,
        dataset: Dataset,
        names: Sequence[str],
        config: Config,
        labels: Batch,
        readers: int = 1,
    ) -> None:
        self.source, self.names, self.config = dataset.source, names, config
        entries = [dataset.entries[name] for name in names]
        self.columns = {
            "meta": np.array([encode_meta(entry.age, entry.sex) for entry in entries]),
            **labels,
        }
        starts = [example_starts(entry.samples, config.preprocess) for entry in entries]
        self.samples = np.array([entry.samples for entry in entries])
        self.starts = np.concatenate(starts)
        self.rows = np.repeat(np.arange(len(names)), list(map(len, starts)))
        classes = {name: dataset.classes[name] for name in names}
        stratum = strata(classes, dataset.card.multilabel) if config.train.balance else {}
        keys = np.array([stratum.get(name, 0) for name in names])[self.rows]
        self.pools = [np.flatnonzero(keys == key) for key in np.unique(keys)]
        self._perturb = partial(perturb, fs=config.preprocess.fs, settings=config.augment)
        self._cache: dict[int, tuple[np.ndarray, Slicer]] = {}
        self._free = self.cache_bytes = CACHE_FRACTION * free_memory_bytes() / readers

    def batch(self, draws: Sequence[Draw], coarse: bool = True) -> Batch:
        signals = np.empty((len(draws), *input_shape(self.config.preprocess)), np.float32)
        for_device = []
        for (item, rng), out in zip(draws, signals, strict=True):
            slicer, start = self._locate(item, rng)
            if self.config.augment.on_device:
                seed = rng.integers(2**31, dtype=np.int32)
                for_device.append({"seed": seed, **slicer.in_millivolts(start, out)})
            else:
                slicer.at(start, partial(self._perturb, rng=rng, coarse=coarse), out=out)
        rows = self.rows[[item for item, _ in draws]]
        batch = {"signal": signals, **{key: each[rows] for key, each in self.columns.items()}}
        if alpha := self.config.augment.mixup:
            return _mixed_up(batch, np.array([rng.beta(alpha, alpha) for _, rng in draws], "f4"))
        return batch | {
            key: np.array([row[key] for row in for_device]) for key in next(iter(for_device), ())
        }

    def _locate(self, item: int, rng: np.random.Generator) -> tuple[Slicer, int]:
        """The record's Slicer after any lead subsetting, and the slice's random start."""
        settings, augment = self.config.preprocess, self.config.augment
        (signal, slicer), start = self._read(int(self.rows[item])), int(self.starts[item])
        if augment.lead_subsets and rng.random() < augment.lead_subsets:
            if augment.printout and rng.random() < augment.printout:
                signal = random_printout(signal, settings.leads, settings.fs, rng)
            else:
                signal = random_subset(signal, settings.leads, rng, augment.lead_sets)
            is_single = augment.handheld and np.count_nonzero(signal.any(axis=0)) == 1
            if is_single and rng.random() < augment.handheld:
                signal = as_handheld(signal, settings.fs, rng)
            slicer = Slicer(signal, settings)
        start = int(translate(start, augment.shift, len(signal), settings.slice_length, rng))
        if augment.shorten and rng.random() < augment.shorten:
            length = rng.integers(settings.slice_length // 2, settings.slice_length)
            return Slicer(signal[max(start, 0) :][:length], settings), 0
        return slicer, start

    def _read(self, row: int) -> tuple[np.ndarray, Slicer]:
        """Read a record. The first that fit stay cached: under shuffling, no policy is better."""
        if row in self._cache:
            return self._cache[row]
        signal = self.source.read_unchecked(self.names[row])
        record = signal, Slicer(signal, self.config.preprocess)
        if signal.nbytes <= self._free:
            self._cache[row], self._free = record, self._free - signal.nbytes
        return record


class SlicePairs(RecordSlices):
    """Each slice comes with an `other` one of its record, which is augmented separately."""

    def batch(self, draws: Sequence[Draw], coarse: bool = True) -> Batch:
        rows = self.rows[[item for item, _ in draws]]
        firsts, ends = np.searchsorted(self.rows, [rows, rows + 1]).tolist()
        others = [
            (int(rng.integers(*x)), rng) for (_, rng), *x in zip(draws, firsts, ends, strict=True)
        ]
        return super().batch(draws, coarse) | {"other": super().batch(others, coarse)["signal"]}


def _mixed_up(batch: Batch, shares: np.ndarray) -> Batch:
    """Blend each pair of rows. `mix` is a row's share of itself, and the rest is its `other_`'s."""
    rows = np.arange(len(shares))
    other, mix = np.minimum(rows ^ 1, rows[-1]), np.maximum(shares, 1 - shares)[rows & ~1]
    blended = {k: (mix * batch[k].T + (1 - mix) * batch[k][other].T).T for k in ("signal", "meta")}
    others = {f"other_{key}": batch[key][other] for key in ("label", "weight") if key in batch}
    return batch | blended | others | {"mix": mix}
