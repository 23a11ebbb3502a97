"""Maps the labels in files and tables to a card's classes."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax.config._card import Card
from ecgjax.io._folders import natural

Classes = tuple[int, ...]  # a record's classes, first label first

NO_CLASS = -1


class Truth(NamedTuple):
    """The ground truth of some cases. Each field has one entry per case."""

    classes: Sequence[Classes] = ()
    unknown: Sequence[Classes] = ()  # the classes that a case has no label for; () if none has any
    values: Sequence[Sequence[float]] = ()  # of numeric targets; NaN where one is unknown
    people: Sequence[Any] = ()  # each one's covariates, if the recipe has targets or names any

    def known(self, count: int) -> np.ndarray:
        """A (case, class) mask that is True where the label is known."""
        return ~membership(self.unknown or [()] * len(self.classes), count)


class LabelMap:
    def __init__(self, card: Card) -> None:
        self._index = {
            label.casefold(): index
            for index, (name, labels) in enumerate(card.classes.items())
            for label in (name, *labels)
        }
        self._only_alone = {self._index[name.casefold()] for name in card.only_alone}
        self._otherwise = (self._index[card.otherwise.casefold()],) if card.otherwise else ()
        self._supers = [
            (self._index[name.casefold()], {self._index[member.casefold()] for member in members})
            for name, members in card.superclasses.items()
        ]
        self._invalid = {label.casefold() for label in card.invalid}
        self._multilabel = card.multilabel
        self._keeps_negatives = card.multilabel and not card.needs_class

    def __call__(self, labels: Sequence[str], unknown: Sequence[str] = ()) -> Classes:
        """A record's classes. An unmapped label gives none, but still rules out `only_alone`."""
        if not self._are_valid(labels):
            return ()
        mapped = list(dict.fromkeys(self._index.get(label.casefold()) for label in labels))
        excluded = self._only_alone if len(mapped) > 1 else set()
        classes = [i for i in mapped if i is not None and i not in excluded]
        classes += [i for i, subs in self._supers if i not in classes and subs & {*classes}]
        return tuple(classes) or (() if self._indices(unknown) else self._otherwise)

    def unknown(self, labels: Sequence[str], unknown: Sequence[str]) -> Classes:
        """The classes that a record may or may not have, given its `unknown` labels."""
        if not (self._multilabel and (doubtful := self._indices(unknown))):
            return ()
        doubtful |= {i for i, members in self._supers if not members.isdisjoint(doubtful)}
        classes = self(labels, unknown)
        return tuple(sorted(doubtful.union(() if classes else self._otherwise) - set(classes)))

    def scores(
        self, labels: Sequence[str], negative: bool = False, unknown: Sequence[str] = ()
    ) -> bool:
        """Whether the labels give a ground truth. In a multi-label task it may be "no class"."""
        was_read = negative or self._are_valid(labels)
        knows_any = len(self.unknown(labels, unknown)) < len(set(self._index.values()))
        return bool(self(labels, unknown)) or (self._keeps_negatives and was_read and knows_any)

    def unmapped(self, labels: Iterable[Sequence[str]]) -> dict[str, int]:
        """How many records have each label that the card does not list, the commonest first."""
        counts = Counter(label for given in labels for label in given).most_common()
        known = self._index.keys() | self._invalid
        return {label: count for label, count in counts if label.casefold() not in known}

    def _indices(self, labels: Sequence[str]) -> set[int]:
        return {self._index[key] for key in map(str.casefold, labels) if key in self._index}

    def _are_valid(self, labels: Sequence[str]) -> bool:
        return bool(labels) and not any(label.casefold() in self._invalid for label in labels)


def with_inferred_classes(card: Card, labels: Iterable[Sequence[str]]) -> Card:
    """The card, with one class per label (as first spelled) if it defines no classes."""
    if card.classes:
        return card
    spellings: dict[str, str] = {}
    for label in (label for given in labels for label in given):
        spellings.setdefault(label.casefold(), label)
    invalid = {label.casefold() for label in card.invalid}
    names = [spellings[key] for key in sorted(spellings, key=natural) if key not in invalid]
    if len(names) < 2:
        raise EcgjaxError(
            f"the records have {f'only the label {names[0]}' if names else 'no labels'}, and two "
            "are needed; put a labels.csv with the columns record and labels in the folder, or "
            "give it to --reference"
        )
    return card.with_classes(names)


def strata(classes: Mapping[str, Classes], multilabel: bool) -> dict[str, int]:
    """One class per record to stratify and balance by: its first, or if multi-label its rarest."""
    if not multilabel:
        return {name: indices[0] for name, indices in classes.items()}
    counts = Counter(index for indices in classes.values() for index in indices)
    return {
        name: min(indices, key=lambda index: (counts[index], index), default=NO_CLASS)
        for name, indices in classes.items()
    }


def membership(truth: Sequence[Classes], count: int) -> np.ndarray:
    """The classes as a multi-hot (record, class) array."""
    has = np.zeros((len(truth), count), bool)
    for row, classes in zip(has, truth, strict=True):
        row[list(classes)] = True
    return has


def credited(truth: Sequence[Classes], predicted: np.ndarray) -> np.ndarray:
    """The one true class to score each prediction against, by the CPSC2018 rule.

    That is the predicted class if it is among the record's classes, and else the first of them.
    """
    pairs = zip(truth, predicted, strict=True)
    return np.array([guess if guess in classes else classes[0] for classes, guess in pairs])
