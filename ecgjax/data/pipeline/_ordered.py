"""Batches of slices in order, for prediction."""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ecgjax.config._data_keys import Preprocess
from ecgjax.signal._preprocess import Slicer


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
