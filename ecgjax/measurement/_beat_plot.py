"""A plot of each lead's median beat, with the measured onsets and offsets of its waves."""

import numpy as np

from ecgjax._files import printable
from ecgjax.measurement._intervals import MedianBeat
from ecgjax.measurement._measure import TITLES, Measurement
from ecgjax.measurement._waves import WAVES
from ecgjax.plot._figure import Figure

_COLOURS = ("#56b4e9", "#e69f00", "#009e73")


def draw_median_beats(beat: MedianBeat, measured: Measurement, name: str) -> Figure:
    rows = min(len(beat.leads), 3)
    columns = -(-len(beat.leads) // rows)
    figure = Figure(figsize=(max(2.8 * columns, 8), 1.2 + 2.1 * rows), layout="constrained")
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).T.ravel()
    for axes, lead, signal in zip(grid, beat.leads, beat.signal.T, strict=False):
        axes.plot(1000 * beat.times_s, signal, color="0.1", linewidth=1)
        axes.set_title(lead, loc="left", weight="bold", parse_math=False)
        axes.grid(color="#f6d5d5")
        for wave, colour, span_s in zip(WAVES, _COLOURS, beat.bounds_s, strict=True):
            if np.isfinite(span_s).all():
                axes.axvspan(
                    *1000 * span_s,
                    color=colour,
                    alpha=0.25,
                    label=wave if axes is grid[0] else None,
                )
    for axes in grid[len(beat.leads) :]:
        axes.remove()
    values = ((TITLES[key], value) for key, value in measured.to_dict().items() if key in TITLES)
    line = ", ".join(
        f"{title} {value:.0f} {unit}" for (title, unit), value in values if value is not None
    )
    figure.suptitle(f"{printable(name)}: median beats\n{line}", fontsize=9.5, parse_math=False)
    figure.supxlabel(
        "ms from the middle of the QRS. Research software, not a medical device.", fontsize=9
    )
    figure.supylabel("mV", fontsize=9)
    if np.isfinite(beat.bounds_s).any():
        figure.legend(loc="outside lower right", ncols=3, frameon=False)
    return figure
