"""What the loss is given for each training record: its label, and how much that weighs."""

from collections.abc import Sequence

import numpy as np

from ecgjax._errors import EcgjaxError, some
from ecgjax.config._card import Card
from ecgjax.config._training_keys import Train
from ecgjax.data._classes import Classes, membership
from ecgjax.data._dataset import Dataset

_LEAST_COUNT = 3  # below it, 1 / ln(count) is above 1, or infinite


def check_class_weights(settings: Train, card: Card) -> None:
    given = settings.class_weights
    if not isinstance(given, str) and len(given) != len(card.classes):
        raise EcgjaxError(
            f"train.class_weights has {len(given)} numbers for the {len(card.classes)} classes "
            f"{some(list(card.classes), 9)}; give one for each, in that order"
        )


class Targets:
    """Weights come from the training records' counts, and average 1, to leave the rate alone."""

    def __init__(self, truth: Sequence[Classes], settings: Train, card: Card) -> None:
        self._count, self._multilabel = len(card.classes), card.multilabel
        counted = truth if card.multilabel else [classes[:1] for classes in truth]
        counts = membership(counted, self._count).sum(axis=0)
        self._weights = None
        if settings.class_weights != "none":
            if settings.class_weights == "inverse_log":
                weights = 1 / np.log(np.maximum(counts, _LEAST_COUNT))
            elif settings.class_weights == "inverse":
                weights = 1 / np.maximum(counts, 1)
            else:
                weights = np.array(settings.class_weights)
            mean = np.average(weights, weights=None if card.multilabel else counts)
            self._weights = (weights / mean).astype(np.float32)

    def of_many(self, classes: np.ndarray) -> dict[str, np.ndarray]:
        """A whole batch's, where each example has one class."""
        weights = {} if self._weights is None else {"weight": self._weights[classes]}
        return {"label": classes.astype(np.int32), **weights}

    def of_records(self, truth: Sequence[Classes]) -> dict[str, np.ndarray]:
        """A row for each."""
        if not self._multilabel:
            return self.of_many(np.array([classes[0] for classes in truth]))
        label = membership(truth, self._count).astype(np.float32)
        if self._weights is None:
            return {"label": label}
        return {"label": label, "weight": np.broadcast_to(self._weights, label.shape)}


def scales_of(dataset: Dataset, names: Sequence[str]) -> tuple[tuple[float, float], ...]:
    """The mean and standard deviation of each of a regression's targets."""
    columns = np.array([dataset.values[name] for name in names]).T
    known = [column[~np.isnan(column)] for column in columns]
    for target, own in zip(dataset.targets, known, strict=True):
        if len(set(own.tolist())) < 2:
            raise EcgjaxError(
                f"{target} has no two different values among the training records; check that one "
                "label table has a column for every target"
            )
    return tuple((float(own.mean()), float(own.std())) for own in known)


def labels_of(dataset: Dataset, names: Sequence[str], settings: Train) -> dict[str, np.ndarray]:
    """A row for each record. A regression's unknown `label` is NaN."""
    if not dataset.targets:
        truth = [dataset.classes[name] for name in names]
        return Targets(truth, settings, dataset.card).of_records(truth)
    return {"label": np.array([dataset.values[name] for name in names], np.float32)}
