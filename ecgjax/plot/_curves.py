"""ROC, precision-recall, calibration, confusion and training plots, drawn without pyplot."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ecgjax.metrics._ranking import precision_curve, roc_curve
from ecgjax.plot._figure import Figure

Row = Mapping[str, float]  # of a training log

_BINS = 10
_COLOURS = 10


def new_axes(x_label: str, y_label: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(5.2, 4.4), layout="constrained")
    axes = figure.subplots()
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def unit_square(x_label: str, y_label: str) -> tuple[Figure, Axes]:
    figure, axes = new_axes(x_label, y_label)
    axes.plot([0, 1], [0, 1], color="0.7", linestyle=":")
    axes.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.06))
    return figure, axes


def confusion_figure(confusion: np.ndarray, classes: Sequence[str]) -> Figure:
    figure, axes = new_axes("Predicted", "True")
    shares = confusion / np.maximum(confusion.sum(axis=1, keepdims=True), 1)
    axes.pcolormesh(shares, cmap="Blues", vmin=0, vmax=1, edgecolors="white", linewidth=1)
    figure.set_size_inches(figure.get_size_inches() * min(max(len(classes) / 12, 1), 3))
    for (row, column), count in np.ndenumerate(confusion):
        colour = "white" if shares[row, column] > 0.55 else "black" if count else "0.7"
        axes.text(column + 0.5, row + 0.5, str(count), ha="center", va="center", color=colour)
    centres = np.arange(len(classes)) + 0.5
    axes.set_xticks(centres, classes, rotation=45, ha="right", rotation_mode="anchor")
    axes.set_yticks(centres, classes)
    axes.invert_yaxis()
    axes.spines[:].set_visible(False)
    return figure


def roc_figure(has: np.ndarray, probabilities: np.ndarray, classes: Sequence[str]) -> Figure:
    figure, axes = unit_square("1 - specificity", "Sensitivity")
    _curves(axes, has, probabilities, classes, roc_curve, "lower right")
    return figure


def precision_figure(has: np.ndarray, probabilities: np.ndarray, classes: Sequence[str]) -> Figure:
    def steps(positive: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        recall, precision = precision_curve(positive, column)
        return np.append(0, recall.repeat(2)[:-1]), precision.repeat(2)

    figure, axes = new_axes("Sensitivity", "Precision")
    axes.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.06))
    _curves(axes, has, probabilities, classes, steps, "lower left")
    return figure


def _curves(
    axes: Axes,
    has: np.ndarray,
    probabilities: np.ndarray,
    classes: Sequence[str],
    curve: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]],
    corner: Any,
) -> None:
    """Draw each class's curve. The most frequent are in the legend, and the rest are grey."""
    counts = has.sum(axis=0)
    ranked = np.flatnonzero(
        (counts > 0) & (counts < (~np.isnan(probabilities)).sum(axis=0))
    ).tolist()
    named = sorted(ranked, key=lambda index: -counts[index])[:_COLOURS]
    lines = {}
    for index in ranked:
        style: Any = {} if index in named else {"color": "0.8", "zorder": 1}
        (lines[index],) = axes.plot(*curve(has[:, index], probabilities[:, index]), lw=1.3, **style)
    if named:  # passed explicitly, as Matplotlib hides a label such as PTB-XL's _AVB
        names = [f" {classes[index]}" for index in sorted(named)]
        handles = [lines[index] for index in sorted(named)]
        if rarer := [lines[index] for index in ranked if index not in named]:
            handles, names = [*handles, rarer[0]], [*names, f" {len(rarer)} rarer"]
        axes.legend(handles, names, loc=corner, fontsize="small")


def calibration_figure(confidence: np.ndarray, correct: np.ndarray) -> Figure:
    figure, axes = unit_square("Probability of the predicted class", "Share predicted correctly")
    bins = np.minimum((confidence * _BINS).astype(int), _BINS - 1)
    points = [
        (confidence[inside].mean(), correct[inside].mean(), inside.sum())
        for inside in (bins == index for index in np.unique(bins))
    ]
    axes.plot(*np.array(points).T[:2], marker="o")
    for x, y, count in points:
        axes.annotate(str(count), (x, y), (0, 6), textcoords="offset points", ha="center", size=8)
    return figure


def training_figure(logs: Mapping[str, Sequence[Row]], key: str, title: str) -> Figure:
    """Plot each run's validation `key`, over its smoothed training curve if there is one."""
    figure, axes = new_axes("Step", title)
    for index, (name, rows) in enumerate(logs.items()):
        colour = f"C{index}"
        if len(training := _series(rows, key)):
            chunks = np.array_split(training, min(len(training), 60))
            axes.plot(*np.array([c.mean(axis=0) for c in chunks]).T, color=colour, alpha=0.35)
        validation = _series(rows, f"validation_{key}")
        axes.plot(*validation.T, color=colour, marker="o", markersize=3, label=name[-32:])
    axes.set_ylim(0, 1.04 * axes.get_ylim()[1])
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.legend(frameon=False, fontsize="small")
    return figure


def _series(rows: Sequence[Row], key: str) -> np.ndarray:
    return np.array([(row["step"], row[key]) for row in rows if key in row]).reshape(-1, 2)
