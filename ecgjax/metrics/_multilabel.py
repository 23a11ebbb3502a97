"""Scores of answers with any number of classes. docs/evaluation.md defines them."""

from collections.abc import Sequence

import numpy as np

from ecgjax.metrics._classification import Scores, class_scores, macro_scores, ratio


def score_multilabel(
    has: np.ndarray, chosen: np.ndarray, probabilities: np.ndarray, names: Sequence[str]
) -> Scores:
    """All three arrays are (record, class). A figure that the records leave undefined is None."""
    hits, true, called = (has & chosen).sum(axis=0), has.sum(axis=0), chosen.sum(axis=0)
    per_class = {
        name: class_scores(hits[i], true[i], called[i], has[:, i], probabilities[:, i])
        for i, name in enumerate(names)
    }
    exact = float((has == chosen).all(axis=1).mean())
    return {
        "n": len(has),
        "accuracy": exact,
        "exact_match": exact,
        "micro_f1": ratio(2 * hits.sum(), true.sum() + called.sum()),
        "micro_precision": ratio(hits.sum(), called.sum()),
        "micro_recall": ratio(hits.sum(), true.sum()),
        **macro_scores(per_class),
        "per_class": per_class,
    }
