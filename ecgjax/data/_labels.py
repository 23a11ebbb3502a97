"""From the labels in files to a card's classes."""

from collections.abc import Sequence

import numpy as np

from ecgjax.config._schema import Card

Classes = tuple[int, ...]  # a record's classes, first label first


class LabelMap:
    def __init__(self, card: Card) -> None:
        self._index = {
            label.casefold(): index
            for index, (name, labels) in enumerate(card.classes.items())
            for label in (name, *labels)
        }
        self._only_alone = {self._index[name.casefold()] for name in card.only_alone}

    def __call__(self, labels: Sequence[str]) -> Classes:
        """Labels that the card does not know give no class, but do count as company."""
        found = list(dict.fromkeys(self._index.get(label.casefold()) for label in labels))
        excluded = self._only_alone if len(found) > 1 else set()
        return tuple(index for index in found if index is not None and index not in excluded)


def credited(truth: Sequence[Classes], predicted: np.ndarray) -> np.ndarray:
    """The one true class to score each answer against, by the CPSC2018 rule.

    That is the answer itself if it is among the record's classes, and else the first of them.
    """
    pairs = zip(truth, predicted, strict=True)
    return np.array([answer if answer in classes else classes[0] for classes, answer in pairs])
