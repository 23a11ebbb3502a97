"""Pretraining is validated on the embeddings of held-out patients, one record for each.

- `rank` is their effective rank (RankMe; Garrido et al., 2023), after centring. It falls towards 1
  if the features collapse onto a few directions.
- `feature_std` is the spread of the embeddings once each has a length of 1. It is at most 1, and 0
  if all records get the same.
- `probe_auc` needs 20 labelled records. It is the macro AUC of a ridge regression on the
  embeddings, cross-validated in four folds of those records. No label reaches the weights.
"""

from dataclasses import dataclass

import numpy as np
import scipy  # which imports `stats` on first use

from ecgjax.config._card import Card
from ecgjax.config._training_keys import Train
from ecgjax.data._classes import Truth, membership
from ecgjax.metrics._arrays import auc
from ecgjax.tasks.heads._head import Head, Validation

_FOLDS, _MIN_LABELLED, _MIN_CASES = 4, 20, 5  # the last, of a class and of its absence


@dataclass(frozen=True)
class Features(Head):
    def labels(self, truth: Truth, settings: Train) -> dict[str, np.ndarray]:
        return {}

    def validate(self, predictions: np.ndarray, truth: Truth, card: Card) -> Validation:
        spectrum = np.linalg.svd(predictions - predictions.mean(axis=0), compute_uv=False)
        directions = predictions / (np.linalg.norm(predictions, axis=1, keepdims=True) + 1e-12)
        count = len(card.classes)
        scores = {
            "rank": np.exp(scipy.stats.entropy(spectrum)) if spectrum.any() else 0,
            "feature_std": directions.var(axis=0).sum() ** 0.5,
            "probe_auc": probe_auc(
                predictions, membership(truth.classes, count), truth.known(count)
            ),
        }
        return Validation(scores, 0)


def probe_auc(features: np.ndarray, labels: np.ndarray, known: np.ndarray) -> float | None:
    """`labels` and `known` are (record, class) masks."""
    rows = known.any(axis=1)
    features, labels, known = features[rows], labels[rows], known[rows]
    scored = np.minimum((labels & known).sum(axis=0), (~labels & known).sum(axis=0)) >= _MIN_CASES
    if len(features) < _MIN_LABELLED or not scored.any():
        return None
    x = (features - features.mean(axis=0)) / (features.std(axis=0) + 1e-6)
    labels, known = labels[:, scored], known[:, scored]
    y, outputs = (labels - labels.mean(axis=0, where=known)) * known, np.zeros(labels.shape)
    for fold in range(_FOLDS):
        held = np.arange(len(x)) % _FOLDS == fold
        gram = x[~held].T @ x[~held] + x.shape[1] * np.eye(x.shape[1])
        outputs[held] = x[held] @ np.linalg.solve(gram, x[~held].T @ y[~held])
    columns = zip(labels.T, outputs.T, known.T, strict=True)
    return float(np.mean([auc(truth[rows], scores[rows]) for truth, scores, rows in columns]))
