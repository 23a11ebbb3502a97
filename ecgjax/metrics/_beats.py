"""Additional metrics for beat classification."""

from collections.abc import Sequence

import numpy as np

from ecgjax.metrics._classification import Scores


def one_against_rest(confusion: np.ndarray) -> Scores:
    """The beat papers' one-vs-rest metrics, averaged over the classes that occur.

    This accuracy counts true negatives, so it is higher than the share of correct predictions.
    """
    total, hits = confusion.sum(), confusion.diagonal()
    true, predicted = confusion.sum(axis=1), confusion.sum(axis=0)
    rejected = total - true - predicted + hits
    figures = {
        "accuracy": (hits + rejected) / total,
        "sensitivity": hits / np.maximum(true, 1),
        "specificity": rejected / np.maximum(total - true, 1),
        "ppv": hits / np.maximum(predicted, 1),
    }
    return {name: float(values[true + predicted > 0].mean()) for name, values in figures.items()}


def confusion_by_record(
    owners: Sequence[str], actual: Sequence[int], predicted: np.ndarray, classes: int
) -> dict[str, list[list[int]]]:
    """Each record's confusion matrix, since a few patients can decide a rare class's score."""
    index = {name: place for place, name in enumerate(dict.fromkeys(owners))}
    counts = np.zeros((len(index), classes, classes), int)
    np.add.at(counts, (np.array([index[name] for name in owners]), np.array(actual), predicted), 1)
    return dict(zip(index, counts.tolist(), strict=True))
