"""A classifier's predictions, with their records, patients and true labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ecgjax.config._card import Card
from ecgjax.data._classes import Classes, membership
from ecgjax.data._index import Entry
from ecgjax.data._splits import patients_of


class Answers(NamedTuple):
    """Probabilities and the mask of predicted labels, both (case, class)."""

    probabilities: np.ndarray
    chosen: np.ndarray

    def of(self, rows: Sequence[int]) -> "Answers":
        return Answers(self.probabilities[rows], self.chosen[rows])


@dataclass(frozen=True)
class Predictions:
    """The predictions for a set of cases. A case is a record, or one of its beats."""

    card: Card
    names: list[str]  # each case's record
    entries: Mapping[str, Entry]  # of those records
    answers: Answers
    truth: Mapping[int, Classes]  # by row, of the cases that can be scored
    samples: list[int] | None = None  # each beat's sample index
    members: Sequence[tuple[str, Answers]] = ()  # each run's name and predictions
    thresholds: list[float] | None = None
    unlabelled: Sequence[str] = field(default=())  # classes that this data does not annotate
    unknown: Mapping[int, Classes] = field(default_factory=dict)  # by row: classes without a label
    folds: Sequence[int] = ()  # each case's, in a cross-validation

    def scored(self, rows: Sequence[int] | None = None) -> Self:
        """The subset of `rows` that has labels. An `unlabelled` class is never predicted in a
        multi-label task. Where a label is unknown, the probability is NaN."""
        kept = list(self.truth) if rows is None else [row for row in rows if row in self.truth]
        annotated = np.array([name not in self.unlabelled for name in self.card.classes])

        unknown = self.unknown_at(kept)

        def subset(answers: Answers) -> Answers:
            probabilities, chosen = answers.of(kept)
            chosen = chosen & annotated & ~unknown if self.card.multilabel else chosen
            return Answers(np.where(unknown, np.nan, probabilities), chosen)

        return replace(
            self,
            names=[self.names[row] for row in kept],
            answers=subset(self.answers),
            truth={index: self.truth[row] for index, row in enumerate(kept)},
            unknown={at: self.unknown[row] for at, row in enumerate(kept) if row in self.unknown},
            samples=self.samples and [self.samples[row] for row in kept],
            members=[(name, subset(member)) for name, member in self.members],
        )

    def unknown_at(self, rows: Sequence[int]) -> np.ndarray:
        return membership([self.unknown.get(row, ()) for row in rows], len(self.card.classes))

    @cached_property
    def patients(self) -> np.ndarray:
        """Each case's patient index."""
        return patient_numbers(self.names, self.entries)


def patient_numbers(names: Sequence[str], entries: Mapping[str, Entry]) -> np.ndarray:
    records = {name: row for row, name in enumerate(dict.fromkeys(names))}
    return patients_of([entries[name] for name in records])[[records[name] for name in names]]
