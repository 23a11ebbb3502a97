"""Target leakage: a covariate is hidden from a model whose labels repeat it.

A label repeats a covariate if its column has that name, or if it is nearly a function of the
covariate. That finds sex in any language or code, and age in months, as a year of birth or in
bands. The measure is Chatterjee's rank correlation (JASA, 2021), on the training records.
"""

from collections.abc import Sequence

import numpy as np

from ecgjax.data._classes import membership
from ecgjax.data._dataset import Dataset
from ecgjax.io.labels._column_roles import fact_titled
from ecgjax.io.labels._columns import Value
from ecgjax.tasks.units._unit import PERSON

_MIN_CORRELATION = 0.8  # Chatterjee's; it matches a Pearson correlation of about 0.98
_MIN_UNUSUAL = 6  # records without the commonest label; with fewer, chance reaches that correlation


def repeated_covariates(
    dataset: Dataset, names: Sequence[str], label_columns: Sequence[str]
) -> list[str]:
    """The covariates, by default age and sex, that the labels of the named records repeat."""
    truth, count = dataset.truth(names), len(dataset.card.classes)
    classes = np.where(truth.known(count), membership(truth.classes, count), np.nan)
    labels = np.column_stack([classes, truth.values]).T.astype(np.float32)
    entries = [dataset.entries[name] for name in names]
    covariates = {
        title: _as_numbers([person.value(title) for person in truth.people])
        for title in dataset.cohort.covariates
    }
    person = np.array([(e.age, e.sex and e.sex == "male") for e in entries], float).T
    titled = set(map(fact_titled, (*dataset.targets, *label_columns, *dataset.card.classes)))
    return [
        name
        for name, values in (dict(zip(PERSON, person, strict=True)) | covariates).items()
        if fact_titled(name) in titled - {None} or _determines_any(values, labels)
    ]


def _as_numbers(values: Sequence[Value]) -> np.ndarray:
    """Categories are numbered in any order, since any function of them is a repeat."""
    numbers: dict[str, int] = {}
    coded = (numbers.setdefault(x, len(numbers)) if isinstance(x, str) else x for x in values)
    return np.array(list(coded), float)


def _determines_any(values: np.ndarray, labels: np.ndarray) -> bool:
    shuffled = np.random.RandomState(0).permutation(np.flatnonzero(~np.isnan(values)))  # for ties
    for column in labels.take(shuffled[np.argsort(values[shuffled], kind="stable")], axis=1):
        ordered = np.sort(column := column[~np.isnan(column)])
        below, ranks = ordered.searchsorted(column), ordered.searchsorted(column, "right")
        if len(column) - (ranks - below).max(initial=0) >= _MIN_UNUSUAL:
            above = len(column) - below.astype(float)
            by_chance = 2 * (above * (len(column) - above)).sum() / len(column)
            if 1 - np.abs(np.diff(ranks)).sum() / by_chance >= _MIN_CORRELATION:
                return True
    return False
