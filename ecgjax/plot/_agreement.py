"""Scatter and Bland-Altman plots of predicted against true values."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ecgjax.metrics._regression import as_pairs, limits_of_agreement
from ecgjax.plot._curves import new_axes
from ecgjax.plot._figure import Figure


def _dots(count: int) -> dict[str, Any]:
    """The style of scatter points, which are fainter the more there are."""
    return {
        "s": 14,
        "linewidths": 0,
        "alpha": min(max(12 / count**0.5, 0.1), 0.9),
        "rasterized": True,
    }


def scatter(truth: ArrayLike, predicted: ArrayLike, name: str = "value") -> Figure:
    """Each prediction against its true value, with the line on which they would be equal.

    Examples:
        >>> figure = scatter([50, 60, 70], [52, 58, 75], "age")
    """
    actual, pred, _ = as_pairs(truth, predicted)
    figure, axes = new_axes(f"True {name}", f"Predicted {name}")
    ends = [min(actual.min(), pred.min()), max(actual.max(), pred.max())]
    axes.plot(ends, ends, color="0.4", linestyle=":")
    axes.scatter(actual, pred, **_dots(len(actual)))
    return figure


def bland_altman(truth: ArrayLike, predicted: ArrayLike, name: str = "value") -> Figure:
    """Each error against the mean of both values, with the bias and the 95 % limits of agreement.

    Examples:
        >>> figure = bland_altman([50, 60, 70], [52, 58, 75], "age")
    """
    actual, pred, _ = as_pairs(truth, predicted)
    figure, axes = new_axes(f"Mean of true and predicted {name}", "Predicted minus true")
    axes.scatter((actual + pred) / 2, pred - actual, **_dots(len(actual)))
    levels = [float(np.mean(pred - actual)), *(limits_of_agreement(pred - actual) or ())]
    for level, style in zip(levels, ("-", "--", "--"), strict=False):
        axes.axhline(level, color="0.3", linestyle=style, linewidth=1)
        axes.text(1.01, level, f"{level:.3g}", transform=axes.get_yaxis_transform(), va="center")
    return figure
