"""The tables and plots of an analysis."""

from collections.abc import Iterator
from datetime import timedelta

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, MultipleLocator

from ecgjax.evaluation.scoring._tables import Table
from ecgjax.holter._analysis import Analysis
from ecgjax.plot._page import Plot, render_page
from ecgjax.signal._filters import band_pass, fill_gaps

_WIDTH = 11.0  # inches
_STRIP_S = 8.0
_STRIPS_PER_CLASS = 2
_BINS_S = (10, 30, 60, 300, 900, 3600)
_MOST_BINS = 300
_MOST_GAPS = 50


def clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


def _number(value: float | None, digits: int = 0) -> str:
    return "n/a" if value is None else f"{value:,.{digits}f}"


def analysis_tables(result: Analysis) -> list[Table]:
    facts = result.summary
    rates = (facts[f"{kind}_bpm"] for kind in ("mean", "lowest_minute", "highest_minute"))
    overall = [
        ["Length", "Analysed", "Beats", "Mean rate", "Slowest minute", "Fastest", "Longest RR, s"],
        [
            *(clock(facts[key]) for key in ("duration_s", "analysed_s")),
            *map(_number, (facts["beats"], *rates)),
            _number(facts["longest_interval_s"], 2),
        ],
    ]
    burden = [["Class", "Beats", "Per cent", "Per hour", "Longest run"]] + [
        [
            name,
            _number(row["beats"]),
            _number(row["share"] and 100 * row["share"], 2),
            _number(row["per_hour"], 1),
            _number(row["longest_run"]),
        ]
        for name, row in facts["classes"].items()
    ]
    return [overall, burden]


def render_analysis(result: Analysis) -> str:
    gaps = [
        [clock(gap.start / result.fs), f"{(gap.end - gap.start) / result.fs:,.1f}", gap.cause]
        for gap in result.gaps[:_MOST_GAPS]
    ]
    return render_page(
        "ecgjax.holter",
        "analysis.html",
        _plots(result),
        result=result,
        tables=analysis_tables(result),
        gaps=[["From", "Seconds", "Cause"], *gaps],
    )


def _plots(result: Analysis) -> Iterator[Plot]:
    if not result.samples.size:
        return
    if result.duration_s >= 3 * _BINS_S[0]:
        bin_s = next((s for s in _BINS_S if result.duration_s <= _MOST_BINS * s), _BINS_S[-1])
        text = f"In bins of {bin_s} s. Grey is flat or missing."
        yield "Heart rate, and beats of the other classes", text, _trend(result, bin_s)
    shown: list[int] = []
    for index, name in reversed(list(enumerate(result.classes))):
        beats = np.flatnonzero(result.labels == index)
        beats = beats[np.argsort(-result.probabilities[beats, index], kind="stable")]
        # Besides the surest, one of middling probability, lest the strips flatter the labels.
        picks = {"The surest": beats[:1], "A middling": beats[len(beats) // 2 :][:1]}
        for kind, own in list(picks.items())[: _STRIPS_PER_CLASS if index else 1]:
            for beat in own:
                sample = int(result.samples[beat])
                if all(abs(sample - other) > _STRIP_S / 2 * result.fs for other in shown):
                    shown.append(sample)
                    title = f"{kind} {name} beat, at {clock(sample / result.fs)}"
                    text = f"Probability {result.probabilities[beat, index]:.2f}."
                    yield title, text + " A square is 0.2 s by 0.5 mV.", _strip(result, sample)


def _trend(result: Analysis, bin_s: int) -> Figure:
    rates, counts = result.trend(bin_s)
    unit, size = ("Hours", 3600) if result.duration_s > 3 * 3600 else ("Minutes", 60)
    edges = np.minimum(np.arange(len(rates) + 1) * bin_s, result.duration_s) / size
    figure = Figure(figsize=(_WIDTH, 4), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    above.stairs(rates, edges, baseline=None, color="0.15")
    floor, bars = np.zeros(len(rates)), []
    for index, column in enumerate(counts.T[1:], 1):
        bars.append(below.stairs(floor + column, edges, baseline=floor, fill=True, fc=f"C{index}"))
        floor = floor + column
    names = [f" {name}" for name in result.classes[1:]]
    below.legend(bars, names, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    above.set(ylabel="Beats a minute")
    below.set(
        xlabel=unit, ylabel="Beats", xlim=(0, edges[-1]), ylim=(0, 1.05 * max(floor.max(), 1))
    )
    below.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    spans = [np.array([g.start, g.end - g.start]) / result.fs / size for g in result.gaps]
    for axes in (above, below):
        axes.spines[["top", "right"]].set_visible(False)
        axes.broken_barh(
            spans, (0, 1), transform=axes.get_xaxis_transform(), color="0.85", zorder=0
        )
    return figure


def _strip(result: Analysis, centre: int) -> Figure:
    fs, recording = result.fs, result.recording
    length = round(_STRIP_S * fs)
    start = max(min(centre - length // 2, recording.length - length), 0)
    names = [lead for lead in result.leads if lead in recording.start.leads][:3]
    columns = [recording.start.leads.index(lead) for lead in names or recording.start.leads[:1]]
    raw = recording.read(start, start + length)[:, columns]
    signal = np.where(np.isfinite(raw), band_pass(fill_gaps(raw), fs, (0.5, 0.0)), np.nan)
    time_s = (start + np.arange(len(signal))) / fs

    figure = Figure(figsize=(_WIDTH, 0.5 + 1.1 * len(columns)), layout="constrained")
    rows = figure.subplots(len(columns), sharex=True, squeeze=False)[:, 0]
    for axes, column, trace in zip(rows, columns, signal.T, strict=True):
        axes.plot(time_s, trace, color="0.1", lw=0.8)
        axes.set(ylabel=recording.start.leads[column], xlim=(start / fs, start / fs + _STRIP_S))
        _paper(axes)
    rows[-1].set(xlabel="Seconds")
    inside = (result.samples >= start) & (result.samples < start + length)
    for sample, label in zip(result.samples[inside], result.labels[inside], strict=True):
        rows[0].annotate(
            result.classes[label],
            (sample / fs, 1.03),
            xycoords=("data", "axes fraction"),
            ha="center",
            color=f"C{label}" if label else "0.4",
            weight="bold" if sample == centre else "normal",
        )
    return figure


def _paper(axes: Axes) -> None:
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, -0.6), max(high, 0.6))
    axes.xaxis.set_major_locator(MultipleLocator(1))
    axes.ticklabel_format(axis="x", useOffset=False, style="plain")
    style = {"color": "#f2c4c4", "lw": 0.5, "zorder": 0}
    (left, right), (low, high) = axes.get_xlim(), axes.get_ylim()
    axes.vlines(np.arange(np.ceil(left * 5), right * 5) / 5, low, high, **style)  # type: ignore[arg-type]
    if high - low < 30:  # beyond that the units are wrong, and the lines would be a wall
        axes.hlines(np.arange(np.ceil(low * 2), high * 2) / 2, left, right, **style)  # type: ignore[arg-type]
    axes.spines[:].set_visible(False)
