"""The tachogram and Poincaré plot. Beats are rasterized, so a day costs what a minute does."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ecgjax.holter._analysis import Analysis
from ecgjax.plot._page import Plot
from ecgjax.plot._svg_paper import BEAT_COLOURS

KIND_COLOURS = {
    **dict.fromkeys(("run", "couplet", "bigeminy", "trigeminy"), BEAT_COLOURS["V"]),
    **dict.fromkeys(("bradycardia", "tachycardia"), "#56b4e9"),
    "VF": "#7b3294",
    "VT": "#b2182b",
    "asystole": "#8c510a",
    "pause": "#e69f00",
    "AF": "#cc79a7",
    "S run": BEAT_COLOURS["S"],
}
_SHADED = ("VF", "VT", "asystole", "AF", "pause", "run", "bradycardia", "tachycardia")
_BINS_S = (10, 30, 60, 300, 900, 3600)
_MAX_BINS = 300
_MAX_RR_S = 3.0  # longer intervals are drawn at the edge


def beat_colour(classes: Sequence[str], index: int) -> str:
    others = ("#cc79a7", "#56b4e9", "#e69f00", "#882255")
    return BEAT_COLOURS.get(classes[index], others[index % len(others)] if index else "#566070")


def analysis_plots(result: Analysis) -> Iterator[Plot]:
    if np.isfinite(result.intervals_s).sum() < 2:
        return
    bin_s = next((s for s in _BINS_S if result.duration_s <= _MAX_BINS * s), _BINS_S[-1])
    text = (
        "Every interval, in its beat's colour. Below are the rate and the other beats in "
        f"each {bin_s} s."
    )
    yield "Tachogram", text, _tachogram(result, bin_s)
    text = (
        "Each interval against the next. Sinus rhythm is a cigar, ectopy makes islands, and "
        "AF a fan."
    )
    yield "Poincaré plot", text, _poincare(result)


def _scatter_beats(axes: Axes, result: Analysis, x: np.ndarray, y: np.ndarray) -> None:
    size = 1.2 if len(x) > 20_000 else 2 if len(x) > 500 else 4
    for index, name in enumerate(result.classes):
        if (in_class := result.labels == index).any():
            colour = beat_colour(result.classes, index)
            axes.plot(
                x[in_class],
                y[in_class],
                ".",
                color=colour,
                ms=size + bool(index),
                label=f" {name}",
                rasterized=True,
            )
    axes.spines[["top", "right"]].set_visible(False)


def _tachogram(result: Analysis, bin_s: int) -> Figure:
    unit, size = ("Hours", 3600) if result.duration_s > 3 * 3600 else ("Minutes", 60)
    figure = Figure(figsize=(10, 5.5), layout="constrained", dpi=130)
    above, middle, below = figure.subplots(3, sharex=True, height_ratios=(2.5, 1, 1))
    _scatter_beats(
        above, result, result.samples / result.fs / size, result.intervals_s.clip(max=_MAX_RR_S)
    )
    spans = {
        k: [(e.start_s, e.duration_s) for e in result.episodes if e.kind == k] for k in _SHADED
    }
    spans["not analysed"] = [
        (g.start / result.fs, (g.end - g.start) / result.fs) for g in result.gaps
    ]
    for name, spans_s in spans.items():
        axes = middle if name.endswith("cardia") else above
        if spans_s:
            axes.broken_barh(
                np.array(spans_s) / size,
                (0, 1),
                transform=axes.get_xaxis_transform(),
                alpha=0.3,
                zorder=0,
                color=KIND_COLOURS.get(name, "0.4"),
                label=name,
                linewidth=0.6,
            )
    rates, counts = result.trend(bin_s)
    edges = np.minimum(np.arange(len(rates) + 1) * bin_s, result.duration_s) / size
    middle.stairs(rates, edges, baseline=None, color="0.15")
    floor = np.zeros(len(rates))
    for index, column in enumerate(counts.T[1:], 1):
        below.stairs(
            floor + column, edges, baseline=floor, fill=True, fc=beat_colour(result.classes, index)
        )
        floor = floor + column
    above.set(ylabel="Interval, s", ylim=(0, None))
    middle.set(ylabel="A minute")
    below.set(
        xlabel=unit, ylabel="Beats", xlim=(0, edges[-1]), ylim=(0, 1.05 * max(floor.max(), 1))
    )
    below.yaxis.set_major_locator(MaxNLocator(3, integer=True))
    for axes in (middle, below):
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(
        loc="outside upper center", ncols=8, frameon=False, markerscale=3, columnspacing=1
    )
    return figure


def _poincare(result: Analysis) -> Figure:
    intervals = result.intervals_s.clip(max=_MAX_RR_S)
    figure = Figure(figsize=(4.5, 4.2), layout="constrained", dpi=130)
    axes, limits = figure.subplots(), (0, 1.08 * np.nanmax(intervals))
    _scatter_beats(axes, result, intervals, np.roll(intervals, -1))
    axes.set(
        xlabel="Interval before a beat, s", ylabel="Interval after it, s", xlim=limits, ylim=limits
    )
    axes.legend(frameon=False, markerscale=3, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    return figure
