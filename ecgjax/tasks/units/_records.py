"""Whole records, with classes or numbers as their labels."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ecgjax._errors import EcgjaxError, some
from ecgjax.config._schema import Config
from ecgjax.data._classes import Classes, membership, strata
from ecgjax.data._cohort import Person
from ecgjax.data._dataset import Dataset
from ecgjax.data._parts import by_patient, listed
from ecgjax.data.pipeline._examples import Examples
from ecgjax.data.pipeline._slices import RecordSlices
from ecgjax.io._skipped import Skipped
from ecgjax.io.labels._column_roles import fact_titled
from ecgjax.tasks._covariates import Covariate, encode_covariates
from ecgjax.tasks._parts import Member, Parts
from ecgjax.tasks.units._unit import (
    META_STEP,
    PERSON,
    Division,
    Encode,
    HeldOut,
    Unit,
    absent,
    member,
)

_SEVERAL = "have several labels and train on the first; data.card=custom_multilabel takes all"
_COVARIATES_STEP = (
    "meta has the covariates in their order. A number x gives (clip(x, low, high) - mean) / sd, or "
    "0 if it is missing. With flags_missing, a column follows that is 1 if it is missing. A "
    "category gives 1 or 0 for each of its categories less their shares, or zeros if it is none."
)
_QUANTILES = (0.2, 0.4, 0.6, 0.8)
NO_CACHE = 2**40  # so many readers that every record is read from disk, as in a large database


@dataclass(frozen=True)
class Records(Unit):
    named_covariates: tuple[Covariate, ...] = ()

    STAND_IN_SPANS: ClassVar[int] = 1

    @property
    def encodings(self) -> tuple[Covariate, ...]:
        return self.named_covariates

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple(x.name for x in self.encodings for _ in range(x.width)) or PERSON

    def meta(self, given: np.ndarray | Person) -> np.ndarray:
        if self.encodings and isinstance(given, Person):
            return encode_covariates(self.encodings, [given])[0]
        return super().meta(given)

    def divide(self, dataset: Dataset, config: Config) -> Division:
        usable, unlisted = listed(dataset, config, dataset.usable())
        stratify = _by_value if dataset.targets else _by_class
        ids, crossing, notes = by_patient(dataset, config, *stratify(dataset, usable))
        placed = {name for names in ids.values() for name in names}
        names = [name for name in dataset.entries if name in placed]
        notes += [] if dataset.targets else _class_warnings(dataset, ids, names)
        train, validation = ids["train"], ids["validation"]
        return Division(
            Parts(**{part: tuple(record_member(dataset, n) for n in ids[part]) for part in ids}),
            [*crossing, *unlisted, *dataset.left_out()],
            notes + dataset.doubts(names),
            lambda encode, _, readers: RecordSlices(
                dataset, train, config, encode(dataset.truth(train)), readers
            ),
            lambda: HeldOut(
                len(validation), lambda i: dataset.read(validation[i]), dataset.truth(validation)
            ),
            train,
        )

    def survey(self, dataset: Dataset, config: Config) -> tuple[int, list[Skipped], list[str]]:
        """Count usable records without splitting, since the folder may hold only test records."""
        return len(usable := dataset.usable()), list(dataset.left_out()), dataset.doubts(usable)

    def stand_ins(self, dataset: Dataset, config: Config, encode: Encode) -> Examples:
        names, count = list(dataset.entries), len(dataset.card.classes)
        dataset.classes.update({name: (row % count,) for row, name in enumerate(names)})
        values = np.zeros((len(names), 2 * len(dataset.targets))).tolist()  # an event has two
        truth = dataset.truth(names)._replace(values=values, people=[Person()] * len(names))
        labels = encode(truth)
        return RecordSlices(dataset, names, config, labels, readers=NO_CACHE)

    def export_steps(self) -> Iterator[str]:
        yield self._scale_step("the record")
        if self.preprocess.skip:
            yield f"Drop the first {self.preprocess.skip} samples, if there are more."
        yield from (self._slice_step(self.preprocess.slicing), "Pad the end with zeros.")
        yield _COVARIATES_STEP if self.encodings else META_STEP
        yield "Average the last output over the record's slices."


def _by_class(
    dataset: Dataset, names: Sequence[str]
) -> tuple[dict[str, int], dict[str, Classes] | None]:
    """Each record's stratum, and the classes to spread over the test split."""
    classes, multilabel = {name: dataset.classes[name] for name in names}, dataset.card.multilabel
    if not any(classes.values()):
        first = next(iter(dataset.entries))
        reason = dataset.ineligible.get(first) or dataset.why_no_class(first)
        raise EcgjaxError(
            f"no usable records, as none is labelled {some(list(dataset.card.classes), 9)} "
            f"({first}: {reason}); check data.card, and the Dx comments or label table"
        )
    return strata(classes, multilabel), classes if multilabel else None


def _by_value(dataset: Dataset, names: Sequence[str]) -> tuple[dict[str, int], None]:
    """The strata: a record's rarest binary outcome or event, and then the class or the quintile of
    the first other target."""
    if not names:
        raise EcgjaxError(
            f"no usable records, as none has a value of {' or '.join(dataset.targets)}; put a "
            "labels.csv with the column record and a column for every target in the folder, or "
            "give it to --reference"
        )
    values = np.array([dataset.values[name] for name in names])
    kinds = np.array(dataset.cohort.kinds or ["number"] * values.shape[1])
    keys = np.zeros(len(names), int)
    for column in np.flatnonzero(np.isin(kinds, ("number", "class")))[:1]:
        first, is_class = np.nan_to_num(values[:, column]), kinds[column] == "class"
        keys = first.astype(int) if is_class else np.digitize(first, np.quantile(first, _QUANTILES))
    flags, step = values[:, np.isin(kinds, ("binary", "event"))] == 1, keys.max() + 1
    for rank, column in enumerate(np.argsort(-flags.sum(axis=0), kind="stable"), 1):
        keys = np.where(flags[:, column], rank * step + keys % step, keys)
    return dict(zip(names, keys.tolist(), strict=True)), None


def _class_warnings(dataset: Dataset, ids: dict[str, list[str]], names: list[str]) -> list[str]:
    card, classes, notes = dataset.card, list(dataset.card.classes), []
    for part, members in ids.items():
        present = [i for n in members for i in dataset.classes[n][: None if card.multilabel else 1]]
        notes += absent(f"the {part} split has no record of", present, classes) if members else []
    truth = dataset.truth(ids["train"])
    if any(truth.unknown):
        without = truth.known(len(classes)) & ~membership(truth.classes, len(classes))
        notes += absent("no training record is labelled 0 for", without.nonzero()[1], classes)
    if negatives := [n for n in names if not (dataset.classes[n] or dataset.unknown[n])]:
        notes.append(f"{len(negatives)} record(s) count as having no class: {some(negatives)}")
    if card.classes_from_labels and not card.multilabel:
        several = [name for name in names if len(dataset.classes[name]) > 1]
        notes += [f"{len(several)} record(s) {_SEVERAL}: {some(several)}"] if several else []
    return notes


def described_covariates(titles: Sequence[str]) -> list[str]:
    """The names of a Member's `covariates`."""
    return [*PERSON, *(title for title in titles if fact_titled(title) not in PERSON)]


def record_member(dataset: Dataset, name: str) -> Member:
    values = tuple(None if math.isnan(value) else value for value in dataset.values[name])
    unknown = tuple(list(dataset.card.classes)[index] for index in dataset.unknown[name])
    person, titles = dataset.cohort.people.get(name), dataset.cohort.covariates
    covariates = tuple(map(person.value, described_covariates(titles))) if person else ()
    return member(dataset, name, values=values, unknown=unknown, covariates=covariates)
