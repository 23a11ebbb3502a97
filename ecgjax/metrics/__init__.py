"""Scores and their intervals: arrays in, numbers out. `ecgjax.evaluate` reports the same ones."""

from typing import TYPE_CHECKING

from ecgjax._lazy import lazy_names

if TYPE_CHECKING:
    from ecgjax.metrics._arrays import (
        auc,
        average_precision,
        bootstrap_interval,
        classification_scores,
        multilabel_scores,
        tune_thresholds,
    )
    from ecgjax.metrics._regression import regression_scores

__all__ = [
    "auc",
    "average_precision",
    "bootstrap_interval",
    "classification_scores",
    "multilabel_scores",
    "regression_scores",
    "tune_thresholds",
]

__getattr__, __dir__ = lazy_names(__name__)
