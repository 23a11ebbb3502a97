"""The papers' intra-patient split of beats, which puts every patient in both training and test."""

from collections.abc import Mapping

import numpy as np

from ecgjax.config._data_keys import Split
from ecgjax.data._classes import NO_CLASS
from ecgjax.data._splits import PARTS, TooFewToSplit
from ecgjax.data.beats._annotated import Marks


def split_beats(
    marks: Mapping[str, Marks], rule: Split, most_per_class: int
) -> dict[str, dict[str, np.ndarray]]:
    """A stratified split of beats, as {split: {record: the beats' sample numbers}}."""
    classes = np.concatenate([record.classes for record in marks.values()])
    rng = np.random.RandomState(rule.seed)  # unlike a Generator, the same in every NumPy
    order = np.concatenate(
        [
            rng.permutation(np.flatnonzero(classes == index))[: most_per_class or None]
            for index in np.unique(classes[classes != NO_CLASS])
        ]
    )
    test = _spaced(order, round(rule.test * len(order)))
    rest = order[~np.isin(order, test)]
    count = max(round(rule.validation * len(order)), 1)
    validation = rest[rule.fold :: rule.folds] if rule.folds else _spaced(rest, count)
    if not 0 < len(validation) < len(rest):
        raise TooFewToSplit(f"{len(order)} beats are too few to split; add records")

    part = np.full(len(classes), -1)
    part[rest], part[validation], part[test] = range(len(PARTS))
    ends = np.cumsum([len(record.samples) for record in marks.values()])
    by_record = dict(zip(marks, np.split(part, ends[:-1]), strict=True))
    return {
        title: {name: marks[name].samples[of == i] for name, of in by_record.items() if i in of}
        for i, title in enumerate(PARTS)
    }


def _spaced(order: np.ndarray, count: int) -> np.ndarray:
    count = min(count, len(order))
    return order[(2 * np.arange(count) + 1) * len(order) // max(2 * count, 1)]
