"""Figures of records and scores.

Each function returns a Matplotlib `Figure`, which a notebook shows and `figure.savefig` saves.
None uses pyplot's global state.
"""

from typing import TYPE_CHECKING

from ecgjax._lazy import lazy_names

if TYPE_CHECKING:
    from ecgjax.plot._agreement import bland_altman, scatter
    from ecgjax.plot._forest import forest
    from ecgjax.plot._public import confusion_matrix, ecg, explanation, precision_recall, roc

__all__ = [
    "bland_altman",
    "confusion_matrix",
    "ecg",
    "explanation",
    "forest",
    "precision_recall",
    "roc",
    "scatter",
]

__getattr__, __dir__ = lazy_names(__name__)
