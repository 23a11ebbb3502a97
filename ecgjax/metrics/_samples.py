"""Segmentation metrics, which score the class of each sample."""

import numpy as np

from ecgjax.metrics._bootstrap import Draws
from ecgjax.metrics._classification import Scores


def sample_confusion(truth: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """The confusion matrix, with true classes as rows. Samples with a negative label are masked."""
    count, predicted = probabilities.shape[-1], probabilities.argmax(axis=-1)
    truth = np.broadcast_to(truth, predicted.shape)
    pairs = truth[truth >= 0].astype(int) * count + predicted[truth >= 0]
    return np.bincount(pairs, minlength=count**2).reshape(count, count)


def sample_figures(counts: np.ndarray) -> Draws:
    """Segmentation metrics from (draw, true, predicted) confusion matrices.

    The macro F1 is of the classes that occur, without the first, which is the background.
    """
    hits, true, called = counts.diagonal(0, 1, 2), counts.sum(axis=2), counts.sum(axis=1)
    with np.errstate(invalid="ignore"):
        f1 = np.where(true > 0, 2 * hits / (true + called), np.nan)
        return {
            "accuracy": hits.sum(axis=1) / np.maximum(true.sum(axis=1), 1),
            "macro_f1": np.nansum(f1[:, 1:], axis=1) / np.maximum((true[:, 1:] > 0).sum(axis=1), 1),
            "precision": hits / called,
            "sensitivity": hits / true,
            "f1": f1,
        }


def sample_scores(confusion: np.ndarray, names: list[str]) -> Scores:
    figures = {key: x[0].tolist() for key, x in sample_figures(confusion[None]).items()}
    means = {key: figures.pop(key) for key in ("accuracy", "macro_f1")}
    per_class = {
        name: {"n": int(confusion[i].sum())}
        | {key: None if np.isnan(x[i]) else x[i] for key, x in figures.items()}
        for i, name in enumerate(names)
    }
    counts = {"n": int(confusion.sum()), "confusion": confusion.tolist()}
    return {**counts, **means, "per_class": per_class}
