"""ECG paper in Matplotlib: squares of 1 and 5 mm, at 25 mm/s. The axes are in millimetres."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from ecgjax._errors import EcgjaxError
from ecgjax._files import printable, replacing
from ecgjax.plot._figure import Figure

SHOWN_S = 10
IMAGE_SUFFIXES = (".png", ".svg", ".pdf")
MM_PER_S, _MM_PER_INCH = 25, 25.4
_LEFT, _WIDTH, _MARGIN, _HEAD = 10, 265, 8, 16  # mm; the calibration pulses are at the left
_SHADE = (0.05, 0.4, 0.9)


class Strip(NamedTuple):
    lead: str
    row: int
    start_s: float  # on the paper
    samples: np.ndarray  # mV
    shade: np.ndarray | None = None  # of each sample, from 0 to 1


def draw_paper(
    strips: Sequence[Strip], fs: float, title: str, note: str, first_s: float = 0, below: float = 0
) -> Figure:
    """Draw strips on ECG paper at true size. `below` is room in mm for another plot."""
    rows = max(strip.row for strip in strips) + 1
    pitch = 30 if rows <= 6 else 20
    strips = [strip._replace(samples=centred(strip.samples)) for strip in strips]
    gain, pulse_mv = _gain(strips, pitch)
    above, under = overshoot(strips, pitch, gain)
    height = above + rows * pitch + 10 + under
    size = np.array([_WIDTH + 2 * _MARGIN, height + _HEAD + 1.5 * _MARGIN + below])
    figure = Figure(figsize=tuple(size / _MM_PER_INCH))
    corner = np.array([_MARGIN, 1.5 * _MARGIN + below])
    axes = figure.add_axes((*corner / size, *np.array([_WIDTH, height]) / size))
    _grid(axes, height, first_s)

    for strip in strips:
        level = height - above - baseline(strip.row, pitch)
        x = _LEFT + MM_PER_S * (strip.start_s + np.arange(len(strip.samples)) / fs)
        if not strip.start_s:
            pulse = level + gain * pulse_mv * np.array([0, 0, 1, 1, 0, 0])
            axes.plot([1, 2.5, 2.5, 7.5, 7.5, 9], pulse, color="black", linewidth=0.7)
        else:  # where one lead gives way to the next
            axes.plot([_LEFT + MM_PER_S * strip.start_s] * 2, [level + 2, level + 6], color="black")
        if not len(x):
            continue
        if strip.shade is not None and len(x) > 1:
            colours = np.column_stack([np.tile(_SHADE, (len(x), 1)), 0.75 * strip.shade])[None]
            extent = (x[0], x[-1], level - 0.4 * pitch, level + 0.4 * pitch)
            axes.imshow(colours, extent=extent, aspect="auto", zorder=1)
        axes.plot(x, level + gain * strip.samples, color="black", linewidth=0.7)
        axes.text(x[0] + 1, level + 0.3 * pitch, strip.lead, weight="bold", parse_math=False)
    axes.set(xlim=(0, _WIDTH), ylim=(0, height))

    scale = f"25 mm/s, {gain:g} mm/mV. {note} Not a medical device."
    for text, drop, points in ((printable(title), 8, 13), (scale, 13.5, 9)):
        place = _MARGIN / size[0], 1 - drop / size[1]
        figure.text(*place, text, fontsize=points, parse_math=False)
    return figure


def _grid(axes: Axes, height: float, first_s: float) -> None:
    for step, colour, width in ((1, "#fbe3e3", 0.3), (5, "#f0b0b0", 0.5)):
        style = {"color": colour, "linewidth": width, "zorder": 0}
        axes.vlines(np.arange(0, _WIDTH + 1, step), 0, height, **style)  # type: ignore[arg-type]
        axes.hlines(np.arange(0, height + 1, step), 0, _WIDTH, **style)  # type: ignore[arg-type]
    seconds = np.arange(SHOWN_S + 1)
    axes.set_xticks(_LEFT + MM_PER_S * seconds, [f"{first_s + s:.0f} s" for s in seconds], size=8)
    axes.set_yticks([])
    axes.spines[:].set_visible(False)


def centred(samples: np.ndarray) -> np.ndarray:
    known = samples[np.isfinite(samples)].astype(float)
    return samples - np.median(known) if known.size else samples


def baseline(row: int, pitch: float) -> float:
    """A row's distance from the top of the paper, in mm."""
    return 6 + (row + 0.55) * pitch


def overshoot(strips: Sequence[Strip], pitch: float, gain: float) -> tuple[int, int]:
    """How much more paper the tallest waves need above and below, in whole large squares."""
    height = pitch * (max(strip.row for strip in strips) + 1) + 10
    places = [baseline(x.row, pitch) - gain * centred(x.samples) for x in strips]
    known = np.concatenate([x[np.isfinite(x)] for x in places])
    beyond = 1 - known.min(initial=1), known.max(initial=height - 1) - (height - 1)
    above, below = (5 * math.ceil(mm / 5) for mm in beyond)
    return above, below


def _gain(strips: Sequence[Strip], pitch: float) -> tuple[float, float]:
    """The gain in mm/mV and calibration pulse in mV: 10 and 1, unless leads vanish or overlap."""
    reach = max(np.fmax.reduce(np.abs(strip.samples), initial=0) for strip in strips)
    if not reach or 0.2 <= 10 * reach <= pitch:
        return 10, 1
    if 1 < 5 * reach <= 2 * pitch:
        return 5, 1
    gain = 10.0 ** math.floor(math.log10(pitch / reach))
    return gain, 10 / gain


def save_image(figure: Figure, path: Path) -> None:
    if path.suffix.lower() not in IMAGE_SUFFIXES:
        raise EcgjaxError(f"{path}: cannot write that kind of image; end it in .png, .svg or .pdf")
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=140)
