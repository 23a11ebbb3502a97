"""ROC and precision-recall curves, and the areas under them, for one class against the rest.

Throughout `metrics`, a case whose label is unknown has a probability of NaN, and is left out.
"""

import numpy as np

MIN_CASES = 10  # with fewer, a fit or a choice overfits to single records


def counts_above(
    positive: np.ndarray, probabilities: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each distinct probability, highest first, and the true and false positives at that cut."""
    known = ~np.isnan(probabilities)
    cuts, ranks = np.unique(probabilities[known], return_inverse=True)
    positive = np.asarray(positive, bool)[known]
    hits, false = (np.bincount(ranks, side)[::-1].cumsum() for side in (positive, ~positive))
    return cuts[::-1], hits, false


def roc_curve(positive: np.ndarray, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ROC curve: false and true positive rates, each from 0 to 1."""
    _, hits, false = counts_above(positive, probabilities)
    return np.append(0, false / false[-1]), np.append(0, hits / hits[-1])


def precision_curve(
    positive: np.ndarray, probabilities: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The precision-recall curve: increasing sensitivity, and precision."""
    _, hits, false = counts_above(positive, probabilities)
    return hits / hits[-1], hits / (hits + false)


class Areas:
    """AUC and average precision, for any weights on the cases.

    The cases are sorted once. A set of weights then costs one cumulative sum, and arithmetic on
    the positive cases alone.
    """

    def __init__(self, positive: np.ndarray, probabilities: np.ndarray) -> None:
        order = np.argsort(probabilities, kind="stable")[: (~np.isnan(probabilities)).sum()]
        is_true = np.asarray(positive, bool)[order]
        self._true, self._false = order[is_true], order[~is_true]
        true, false = probabilities[self._true], probabilities[self._false]
        self._below, self._up_to = false.searchsorted(true), false.searchsorted(true, "right")
        self._first_tied = true.searchsorted(true)

    def __call__(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Both areas for (case, draw) weights. NaN if positives or negatives have no weight."""
        true = weights[self._true]
        hits, false = running_sums(true), running_sums(weights[self._false])
        above = hits[-1] - hits[self._first_tied]
        precision = above / np.maximum(above + false[-1] - false[self._below], 1e-30)
        outranked = (false[self._below] + false[self._up_to]) / 2  # ties count half
        with np.errstate(invalid="ignore"):
            auc = (true * outranked).sum(axis=0) / (hits[-1] * false[-1])
            return auc, np.where(np.isnan(auc), auc, (true * precision).sum(axis=0) / hits[-1])


def areas(positive: np.ndarray, probabilities: np.ndarray) -> tuple[float | None, float | None]:
    """AUC and average precision, or None unless there are both positives and negatives."""
    (auc,), (precision,) = Areas(positive, probabilities)(np.ones((len(positive), 1)))
    return (None, None) if np.isnan(auc) else (float(auc), float(precision))


def running_sums(weights: np.ndarray) -> np.ndarray:
    sums = np.zeros((len(weights) + 1, weights.shape[1]))
    np.cumsum(weights, axis=0, out=sums[1:])
    return sums
