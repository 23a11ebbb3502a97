"""One record as the standard 12-lead sheet, above its spectrum."""

import numpy as np
import scipy.signal
from matplotlib.axes import Axes

from ecgjax._errors import some
from ecgjax._leads import STANDARD_LEADS
from ecgjax.config._data_keys import Preprocess
from ecgjax.io._record import Record
from ecgjax.plot._figure import Figure
from ecgjax.plot._paper import SHOWN_S, Strip, draw_paper
from ecgjax.plot._svg_paper import sheet_strips
from ecgjax.signal._filters import band_pass, fill_gaps
from ecgjax.signal._limbs import lacking

_MAX_STRIPS = 12
_SPECTRUM_S, _SPECTRUM_MM = 60, 70


def draw_sheet(record: Record) -> Figure:
    signal, leads = record.signal[: max(round(SHOWN_S * record.fs), 1)], list(record.leads)
    if lacking(leads, STANDARD_LEADS):
        shown = leads[:_MAX_STRIPS]
        strips = [Strip(lead, row, 0, signal[:, row]) for row, lead in enumerate(shown)]
        note = f"{len(shown)} of {len(leads)} leads, unfiltered."
    else:
        strips = sheet_strips(signal, leads, record.fs, SHOWN_S)
        derived = ", ".join(lead for lead in STANDARD_LEADS if lead not in leads)
        note = f"Unfiltered; {derived} derived." if derived else "Unfiltered."
        if others := [lead for lead in leads if lead not in STANDARD_LEADS]:
            note += f" Not shown: {some(others)}."
    title = f"{record.name}: {record.duration_s:g} s at {record.fs:g} Hz"
    title += " (simulated)" * record.simulated
    figure = draw_paper(strips, record.fs, title, note, below=_SPECTRUM_MM)
    mm = 1 / (25.4 * figure.get_figheight())
    _draw_spectrum(figure.add_axes((0.07, 14 * mm, 0.9, (_SPECTRUM_MM - 22) * mm)), record)
    return figure


def _draw_spectrum(axes: Axes, record: Record) -> None:
    """Draw the Welch spectrum, before and after the recipes' default band-pass filter."""
    fs = record.fs
    signal = fill_gaps(record.signal[: max(round(_SPECTRUM_S * fs), 1)]).astype(float)
    low, high = (edge if edge < fs / 2 else 0.0 for edge in Preprocess().band_hz)
    versions = {"as read": signal}
    if len(signal) > 1:
        versions[f"filtered to {low:g}-{high or fs / 2:g} Hz"] = band_pass(signal, fs, (low, high))
    for (label, samples), colour in zip(versions.items(), ("0.6", "tab:blue"), strict=False):
        window = min(len(samples), max(round(5 * fs), 8))
        hertz, power = scipy.signal.welch(samples, fs, nperseg=window, axis=0)
        decibels = 10 * np.log10(power.mean(axis=1) + 1e-20)
        axes.plot(hertz, decibels, color=colour, linewidth=1, label=label)
        if samples is signal:
            axes.set_ylim(decibels.max() - 90, decibels.max() + 5)
    axes.set(xlim=(0, min(fs / 2, 150)), xlabel="Frequency (Hz)", ylabel="dB of mV²/Hz")
    axes.set_title("Spectrum, the mean of all leads", loc="left", fontsize=10)
    axes.legend(frameon=False, loc="upper right", ncols=2)
    axes.spines[["top", "right"]].set_visible(False)
