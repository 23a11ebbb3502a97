"""ECG paper as SVG for pages, at 25 mm/s and counted in millimetres.

Matplotlib takes a hundred times as long for a strip, and a report has hundreds.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from markupsafe import Markup, escape

from ecgjax._leads import STANDARD_LEADS
from ecgjax.plot._paper import MM_PER_S, Strip, baseline, centred, overshoot
from ecgjax.signal._gaps import stretches
from ecgjax.signal._limbs import arrange, lacking

# Okabe and Ito's colours, which colour-blind readers can tell apart. Warmer colours mark the
# more important beats.
BEAT_COLOURS = {"V": "#d55e00", "F": "#b98000", "S": "#0072b2", "P": "#009e73"}
_CUT = "#b3261e"
_LEFT = 9  # mm, for the calibration pulse
_DRAWN_HZ = 125  # from three times this rate, only each bin's minimum and maximum are drawn


class Note(NamedTuple):
    time_s: float  # on the paper
    text: str
    colour: str


def svg_paper(
    strips: Sequence[Strip],
    fs: float,
    seconds: float,
    label: str,
    pitch: float = 25,
    gain: float = 10,
    notes: Sequence[Note] = (),
    shaded: Sequence[tuple[float, float, str]] = (),
    spare: int = 40,
) -> Markup:
    """Draw strips on ECG paper as SVG, at true size unless CSS scales it.

    `pitch` is the mm between rows, and `gain` is in mm/mV. For tall waves the paper grows by up to
    `spare` mm above and below. What still does not fit is cut off, and marked so.
    """
    above, below = (min(mm, spare) for mm in overshoot(strips, pitch, gain))
    rows = max(strip.row for strip in strips) + 1
    width, height = _LEFT + MM_PER_S * seconds + 1, above + pitch * rows + 10 + below
    cuts: list[str] = []
    parts = [
        f'<svg role="img" aria-label="{escape(label)}" width="{width:g}mm" height="{height:g}mm" '
        f'viewBox="0 0 {width:g} {height:g}" fill="none" font-family="sans-serif" font-size="3.6">'
    ]
    for step, colour, line in ((1, "#fbe3e3", 0.1), (5, "#f0b0b0", 0.18)):
        upright = f"M{_LEFT % step - step} 0" + f"m{step} 0V{height:g}V0" * int(width // step + 1)
        level = f"M0 {-step}" + f"m0 {step}H{width:g}H0" * int(height // step + 1)
        parts.append(f'<path d="{upright}{level}" stroke="{colour}" stroke-width="{line}"/>')
    for start_s, end_s, colour in shaded:
        left, right = _LEFT + MM_PER_S * np.clip([start_s, end_s], 0, seconds)
        parts.append(
            f'<path d="M{left:.1f} 0H{right:.1f}V{height:g}H{left:.1f}" fill="{colour}" '
            'opacity=".18"/>'
        )
    for strip in strips:
        x, y = _LEFT + MM_PER_S * strip.start_s, above + baseline(strip.row, pitch)
        mark = f"M{x:g} {y - 3:g}v-4" if strip.start_s else f"M1 {y:g}h1v{-gain:g}h5v{gain:g}h1"
        heights = y - gain * centred(strip.samples)
        for edge, is_cut in ((0.5, heights < 0), (height - 0.5, heights > height)):
            spans = MM_PER_S * np.reshape(stretches(is_cut), (-1, 2)) / fs
            cuts += [f"M{x + left - 1:.1f} {edge:g}H{x + right + 1:.1f}" for left, right in spans]
        heights = heights.clip(0, height)
        parts.append(
            f'<path d="{mark}" stroke="#111" stroke-width=".25"/>'
            f'<path d="{_line(x, heights, fs)}" transform="scale(.05)" stroke="#111" '
            'stroke-width="5" stroke-linejoin="round"/>'
            f'<text x="{x + 1:g}" y="{y - 0.32 * pitch:g}" fill="#111" '
            f'font-weight="bold">{escape(strip.lead)}</text>'
        )
    if cuts:
        parts.append(
            f'<path d="{"".join(cuts)}" stroke="{_CUT}" stroke-width="1"/><text x="{width - 1:g}" '
            f'y="{height - 2:g}" fill="{_CUT}" text-anchor="end">Red bars mark where the trace is '
            "cut off</text>"
        )
    for note in notes:
        parts.append(
            f'<text x="{_LEFT + MM_PER_S * note.time_s:.1f}" y="4" fill="{note.colour}" '
            f'font-weight="bold" text-anchor="middle">{escape(note.text)}</text>'
        )
    return Markup("".join([*parts, "</svg>"]))


def sheet_strips(
    signal: np.ndarray, leads: Sequence[str], fs: float, seconds: float
) -> list[Strip]:
    """Lay out up to ten seconds of a record as strips, on paper that is `seconds` wide.

    Twelve leads stand in columns of 2.5 s that follow each other in time, above a rhythm strip. In
    a short record every column begins at its start. With any other set of leads, each lead has a
    row, and up to three leads wrap onto as many rows as they need.
    """
    width, span = round(seconds * fs), round(2.5 * fs)
    if lacking(leads, STANDARD_LEADS):
        parts = max(-(-(len(signal) - round(0.05 * fs)) // width), 1) if len(leads) <= 3 else 1
        pieces = [(i, part) for i in range(min(len(leads), 12)) for part in range(parts)]
        return [
            Strip(leads[i], row, 0, signal[part * width :, i][:width])
            for row, (i, part) in enumerate(pieces)
        ]
    signal, rows = arrange(signal, leads, STANDARD_LEADS), round(30 / seconds)
    step = span if len(signal) >= 3.8 * span else 0
    strips = [
        Strip(lead, i % rows, i // rows * 2.5, signal[i // rows * step :, i][:span])
        for i, lead in enumerate(STANDARD_LEADS)
    ]
    return [*strips, Strip("II", rows, 0, signal[:width, 1])]


def _line(left: float, heights: np.ndarray, fs: float) -> str:
    """SVG path data for one trace, as relative moves in whole twentieths of a millimetre."""
    parts, size = [], int(fs // _DRAWN_HZ)
    for start, end in stretches(np.isfinite(heights)):
        rows = np.arange(start, end)
        if size > 2 and len(rows) > size:
            steps = heights[start : end - len(rows) % size].reshape(-1, size)
            extremes = np.sort([steps.argmin(axis=1), steps.argmax(axis=1)], axis=0)
            rows = (start + size * np.arange(len(steps)) + extremes).T.ravel()
        points = np.rint(20 * np.column_stack([left + MM_PER_S * rows / fs, heights[rows]])).astype(
            int
        )
        moves = " ".join(map(str, np.diff(points, axis=0).ravel().tolist())).replace(" -", "-")
        parts.append(f"M{points[0, 0]} {points[0, 1]}l{moves or '0 0'}")
    return "".join(parts)
