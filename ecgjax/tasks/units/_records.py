"""Whole records, with classes or numbers as their labels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ecgjax._errors import EcgjaxError, some
from ecgjax.config._schema import Config
from ecgjax.data._classes import Classes, membership, strata
from ecgjax.data._dataset import Dataset
from ecgjax.data._parts import by_patient, listed
from ecgjax.data.pipeline._examples import Examples
from ecgjax.data.pipeline._slices import RecordSlices
from ecgjax.io._skipped import Skipped
from ecgjax.tasks._parts import Member, Parts
from ecgjax.tasks.units._unit import META_STEP, Division, Encode, HeldOut, Unit, absent, member

_SEVERAL = "have several labels and train on the first; data.card=custom_multilabel takes all"
_QUANTILES = (0.2, 0.4, 0.6, 0.8)
_NO_CACHE = 2**40  # so many readers that every record is read from disk, as in a large database


@dataclass(frozen=True)
class Records(Unit):
    STAND_IN_SPANS: ClassVar[int] = 1

    def divide(self, dataset: Dataset, config: Config) -> Division:
        usable, unlisted = listed(dataset, config, dataset.usable())
        stratify = _by_value if dataset.targets else _by_class
        ids, crossing, notes = by_patient(dataset, config, *stratify(dataset, usable))
        placed = {name for names in ids.values() for name in names}
        names = [name for name in dataset.entries if name in placed]
        notes += [] if dataset.targets else _class_warnings(dataset, ids, names)
        train, validation = ids["train"], ids["validation"]
        return Division(
            Parts(**{part: tuple(_member(dataset, n) for n in ids[part]) for part in ids}),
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
        labels = encode(dataset.truth(names))
        return RecordSlices(dataset, names, config, labels, readers=_NO_CACHE)

    def export_steps(self) -> Iterator[str]:
        yield self._scale_step("the record")
        if self.preprocess.skip:
            yield f"Drop the first {self.preprocess.skip} samples, if there are more."
        yield from (self._slice_step(self.preprocess.slicing), "Pad the end with zeros.", META_STEP)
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
    """The strata of a regression: the quintiles of its first target."""
    if not names:
        raise EcgjaxError(
            f"no usable records, as none has a value of {' or '.join(dataset.targets)}; put a "
            "labels.csv with the column record and a column for every target in the folder, or "
            "give it to --reference"
        )
    first = np.nan_to_num([dataset.values[name][0] for name in names])
    quintiles = np.digitize(first, np.quantile(first, _QUANTILES)).tolist()
    return dict(zip(names, quintiles, strict=True)), None


def _class_warnings(dataset: Dataset, ids: dict[str, list[str]], names: list[str]) -> list[str]:
    card, classes, notes = dataset.card, list(dataset.card.classes), []
    for part, members in ids.items():
        present = [i for n in members for i in dataset.classes[n][: None if card.multilabel else 1]]
        notes += absent(f"the {part} part has no record of", present, classes) if members else []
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


def _member(dataset: Dataset, name: str) -> Member:
    values = tuple(None if np.isnan(value) else value for value in dataset.values[name])
    unknown = tuple(list(dataset.card.classes)[index] for index in dataset.unknown[name])
    return member(dataset, name, values=values, unknown=unknown)
