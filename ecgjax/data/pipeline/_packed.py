"""Slices of whole records, made a batch at a time from 16-bit copies of the records.

A batch takes three stages. Each gives the same on the host and on a device, so the machine decides
where they run:

1. `choose` draws each example's record, start and seed. It always runs on the host.
2. `cut` copies the samples. For records that stay on the device, `gather` does.
3. `finish` augments and normalises them.

Until the last stage, every array has two leading axes: the example, and its views. The second view
is the other slice of a contrastive pair, or the example's partner in mixup.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # which imports `special` on first use

from ecgjax.config._data_keys import Augment, Preprocess
from ecgjax.config._schema import Config
from ecgjax.data.pipeline._examples import Batch
from ecgjax.data.pipeline._sampling import Order
from ecgjax.data.pipeline._slices import RecordSlices, SlicePairs
from ecgjax.signal._batch_augment import augment_batch
from ecgjax.signal._hashed import HashedRandom, seeds_at
from ecgjax.signal._preprocess import Slicer

COUNTS = "counts"  # the key of the samples, in a batch that is not finished
_FULL_SCALE = 32767
_RAW_KEYS = (COUNTS, "to_mv", "inside", "scale", "seed")  # the arrays of `augment_batch`
_AT_A_TIME = 2**19  # numbers that the host augments, so that they stay in the CPU's cache
_SEEDS, _STARTS, _SHARES = range(2**31, 2**31 + 3)  # streams of seeds, apart from `Order`'s


def why_not_packed(config: Config) -> str:
    """The option, if any, that needs each example's whole record, and so the host."""
    augment, settings = config.augment, config.preprocess
    rescales = settings.normalize in ("minmax", "zscore")
    causes = {
        "block slicing": settings.slicing == "block",
        "augment.printout": augment.printout,
        f"augment.lead_subsets with {settings.normalize}": augment.lead_subsets and rescales,
        f"augment.shorten with {settings.normalize}": augment.shorten and rescales,
    }
    return next((cause for cause, applies in causes.items() if applies), "")


class _Scales(NamedTuple):
    to_mv: np.ndarray  # (2, lead)
    scale: np.ndarray  # see `Slicer.scale`


class PackedSlices:
    """The examples of `slices`. Each lead's range is spread over 16 bits."""

    def __init__(self, slices: RecordSlices) -> None:
        self._slices, self._config = slices, slices.config
        self._order = Order(slices.pools, slices.config.seed)
        self._length = slices.config.preprocess.slice_length
        self._leads = len(slices.config.preprocess.leads)
        self._scales: dict[int, _Scales] = {}
        self._cache: dict[int, np.ndarray] = {}
        self._free = slices.cache_bytes

    def choose(self, steps: Any, rows: np.ndarray) -> Batch:
        """The `rows` of the batches of `steps`, which broadcast against them."""
        slices, seed, size = self._slices, self._config.seed, self._config.train.batch_size
        alpha, is_pair = self._config.augment.mixup, isinstance(slices, SlicePairs)
        views = [rows, np.minimum(rows ^ 1, size - 1)] if alpha else [rows] * (1 + is_pair)
        positions = np.stack([steps * size + view for view in views], axis=-1)
        items = self._order(positions)
        records = slices.rows[items]
        if is_pair:
            positions = 2 * positions + [0, 1]
        rng = HashedRandom(seeds_at(seed, _STARTS, positions).ravel())

        def draw() -> np.ndarray:
            return rng.seeds().reshape(positions.shape) / 2**32

        if is_pair:
            first, end = (np.searchsorted(slices.rows, records + n) for n in (0, 1))
            items = np.where([False, True], first + (draw() * (end - first)).astype(int), items)
        start, samples = slices.starts[items], slices.samples[records]
        if shift := self._config.augment.shift:  # see `translate`
            lowest, highest = (f(samples - self._length, 0) for f in (np.minimum, np.maximum))
            start = np.maximum(lowest, np.minimum(start, highest - shift + 1))
            start += (draw() * np.minimum(shift, highest - start + 1)).astype(int)
        longest: Any = self._length
        if chance := self._config.augment.shorten:
            is_short, least = draw() < chance, self._length // 2
            start = np.where(is_short, np.maximum(start, 0), start)
            longest = np.where(is_short, least + (draw() * (longest - least)).astype(int), longest)
        inside = np.stack([np.maximum(-start, 0), np.minimum(samples - start, longest)], axis=-1)
        chosen = {"record": records, "start": start, "inside": inside}
        chosen = {key: x.astype(np.int32) for key, x in chosen.items()}
        if alpha:
            uniform = seeds_at(seed, _SHARES, steps * size + (rows & ~1)) / 2**32
            shares = scipy.special.betaincinv(alpha, alpha, uniform)[..., None]
            chosen["mix"] = np.maximum(shares, 1 - shares).astype(np.float32)
        return chosen | {"seed": seeds_at(seed, _SEEDS, positions)}

    def cut(self, chosen: Batch) -> Batch:
        records, starts = chosen["record"].ravel().tolist(), chosen["start"].ravel().tolist()
        counts = np.zeros((len(records), self._leads, self._length), np.int16)
        spans = chosen["inside"].reshape(-1, 2).tolist()
        for out, record, start, (first, end) in zip(counts, records, starts, spans, strict=True):
            out[:, first:end] = self._counts(record, start + first, start + end)
        arrays = {COUNTS: counts, **self._stacked_scales(records)}
        shape = chosen["record"].shape
        batch = {key: x.reshape(*shape, *x.shape[1:]) for key, x in arrays.items()}
        batch |= {key: x[chosen["record"]] for key, x in self._slices.columns.items()}
        return batch | {key: x for key, x in chosen.items() if key not in ("record", "start")}

    def table_spec(self, records: int = 0) -> dict[str, jax.ShapeDtypeStruct]:
        """The shapes of `tables`, or those for so many `records` of the same mean length."""
        records = records or len(self._slices.names)
        total = round(self._slices.samples.mean() * records) + 2 * self._length
        per_record = {
            "begin": np.zeros(1, np.int32),
            "to_mv": np.zeros((1, 2, self._leads), np.float32),
            "scale": np.zeros((1, 2), np.float32),
            **self._slices.columns,
        }
        return {COUNTS: jax.ShapeDtypeStruct((self._leads, total), np.int16)} | {
            key: jax.ShapeDtypeStruct(
                (records, *x.shape[1:]), jax.dtypes.canonicalize_dtype(x.dtype)
            )
            for key, x in per_record.items()
        }

    def tables(self) -> Batch:
        """What `gather` reads: all records end to end, between two slices of padding."""
        samples, self._free = self._slices.samples, 0  # the host need not keep a copy
        begins = self._length + np.cumsum(samples) - samples
        counts = np.zeros(self.table_spec()[COUNTS].shape, np.int16)
        for record, (begin, count) in enumerate(zip(begins, samples, strict=True)):
            counts[:, begin : begin + count] = self._counts(record, 0, count)
        scales = self._stacked_scales(list(range(len(samples))))
        return {COUNTS: counts, "begin": begins.astype(np.int32), **scales, **self._slices.columns}

    def _stacked_scales(self, records: list[int]) -> Batch:
        columns = zip(*map(self._scales.__getitem__, records), strict=True)
        return dict(zip(_Scales._fields, map(np.array, columns), strict=True))

    def _counts(self, record: int, first: int, end: int) -> np.ndarray:
        """Some samples, as (lead, time). The first records that fit stay cached."""
        if (counts := self._cache.get(record)) is not None:
            return counts[:, first:end]
        signal = self._slices.source.read_unchecked(self._slices.names[record])
        is_kept = signal.nbytes // 2 <= self._free
        is_whole = is_kept or record not in self._scales
        leads = np.array((signal if is_whole else signal[first:end]).T, order="C")
        if record not in self._scales:
            low, high = leads.min(axis=1), leads.max(axis=1)
            to_mv = np.array([(high - low) / (2 * _FULL_SCALE), (high + low) / 2])
            self._scales[record] = _Scales(to_mv, Slicer(signal, self._config.preprocess).scale)
        gain, offset = self._scales[record].to_mv[..., None]
        leads -= offset
        leads /= np.maximum(gain, 1e-30)
        counts = np.rint(leads, out=leads).clip(-_FULL_SCALE, _FULL_SCALE, leads).astype(np.int16)
        if is_kept:
            self._cache[record], self._free = counts, self._free - counts.nbytes
        return counts[:, first:end] if is_whole else counts


def gather(tables: dict[str, Any], chosen: dict[str, Any], length: int) -> Batch:
    """`PackedSlices.cut`, on the device that holds the `tables`."""
    batch = {key: x[chosen["record"]] for key, x in tables.items() if key != COUNTS}

    def cut(start: jax.Array, inside: jax.Array) -> jax.Array:
        counts = jax.lax.dynamic_slice_in_dim(tables[COUNTS], start, length, axis=1)
        time = jnp.arange(length)[None]
        return jnp.where((time >= inside[0]) & (time < inside[1]), counts, 0)

    batch[COUNTS] = jax.vmap(jax.vmap(cut))(batch.pop("begin") + chosen["start"], chosen["inside"])
    return batch | {key: x for key, x in chosen.items() if key not in ("record", "start")}


def finish(batch: Batch, augment: Augment, settings: Preprocess) -> Batch:
    """The batch as the training step takes it."""
    rows, views, *shape = batch[COUNTS].shape
    raw = [batch[key].reshape(rows * views, *batch[key].shape[2:]) for key in _RAW_KEYS]
    if isinstance(raw[0], np.ndarray):
        signal = np.empty((rows * views, *shape[::-1]), np.float32)
        size = max(_AT_A_TIME // signal[0].size, 1)
        for at in range(0, len(signal), size):
            part = (x[at : at + size] for x in raw)
            signal[at : at + size] = augment_batch(augment, settings, *part)
    else:
        with jax.default_matmul_precision("highest"):
            signal = augment_batch(augment, settings, *raw)
    both = {key: x for key, x in batch.items() if key not in _RAW_KEYS}
    both["signal"] = signal.reshape(rows, views, *shape[::-1])
    result = {key: x[:, 0] for key, x in both.items()}
    if views > 1 and not augment.mixup:
        result["other"] = both["signal"][:, 1]
    elif views > 1:
        for key in ("signal", "meta"):
            mix = result["mix"].reshape(rows, *[1] * (result[key].ndim - 1))
            result[key] = mix * result[key] + (1 - mix) * both[key][:, 1]
        result |= {f"other_{key}": both[key][:, 1] for key in ("label", "weight") if key in both}
    return result
