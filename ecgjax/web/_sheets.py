"""A stored record as sheets of ECG paper, for the screen and for print."""

from typing import NamedTuple

from markupsafe import Markup

from ecgjax._leads import STANDARD_LEADS, numbered_repeats
from ecgjax.io._record import Record
from ecgjax.plot._paper import SHOWN_S, overshoot
from ecgjax.plot._svg_paper import sheet_strips, svg_paper
from ecgjax.signal._limbs import lacking

_MAX_SHEETS = 6
_PRINT_MM, _PRINT_SPARE_MM = 112, 20  # of a page's height: for the rows, and for tall waves


class Sheet(NamedTuple):
    svg: Markup
    gain: int  # mm/mV


class Sheets:
    """Ten seconds of every lead, unfiltered. A single lead fills three rows with 30 s.

    The twelve standard leads share a sheet, and any others follow on further sheets.
    """

    def __init__(self, record: Record, start_s: int) -> None:
        self._record, self._leads = record, numbered_repeats(record.leads)
        span_s = 3 * SHOWN_S if len(record.leads) == 1 else SHOWN_S
        self.start_s = start_s - start_s % span_s if span_s > SHOWN_S else start_s
        self.end_s = min(self.start_s + span_s, record.duration_s)
        twelve = [] if lacking(self._leads, STANDARD_LEADS) else STANDARD_LEADS
        others = [i for i, lead in enumerate(self._leads) if lead not in twelve]
        groups = [[i for i, lead in enumerate(self._leads) if lead in twelve]] * bool(twelve)
        groups += [others[first : first + 6] for first in range(0, len(others), 6)]
        self._groups = groups[:_MAX_SHEETS]
        self.left_out = [self._leads[i] for group in groups[_MAX_SHEETS:] for i in group]

    def draw(self, width_s: int, for_print: bool = False) -> list[Sheet]:
        """At 10 mm/mV. In print, a sheet whose waves would not fit a page has half that."""
        fs, sheets = self._record.fs, []
        first = min(round(self.start_s * fs), len(self._record.signal) - 1)
        signal = self._record.signal[first : max(round(self.end_s * fs), first + 1)]
        label = f"The record on ECG paper, from {self.start_s} s"
        for group in self._groups:
            strips = sheet_strips(signal[:, group], [self._leads[i] for i in group], fs, width_s)
            rows = max(strip.row for strip in strips) + 1
            if not for_print:
                sheets.append(Sheet(svg_paper(strips, fs, width_s, label, 30), 10))
                continue
            pitch = min(30, _PRINT_MM // rows)
            spare = _PRINT_MM + _PRINT_SPARE_MM - rows * pitch
            gain = 10 if sum(overshoot(strips, pitch, 10)) <= spare else 5
            spare = spare if sum(overshoot(strips, pitch, gain)) <= spare else spare // 2
            sheets.append(
                Sheet(svg_paper(strips, fs, width_s, label, pitch, gain, spare=spare), gain)
            )
        return sheets
