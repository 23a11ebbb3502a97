"""The heart rate, intervals and axes that an ECG cart prints above the trace."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ecgjax._leads import FROM_I_AND_II
from ecgjax.io._record import Record
from ecgjax.measurement._intervals import MedianBeat
from ecgjax.measurement._quality import Examined, examine
from ecgjax.signal._checks import MIN_S
from ecgjax.signal._findings import Kind, QualityFinding, as_dicts
from ecgjax.signal._qrs import MIN_FS

_MIN_NET_AREA = 0.1  # as a share of the absolute area
_NO_VALUES: dict[Kind, str] = {
    "ventricular": "this may be a ventricular rhythm",
    "unreadable": "the recording is unreadable",
    "too_fast": "the beats are too fast to be told apart",
    "wrong_rate": "the sampling rate seems to be wrong",
}
_NO_BEATS: dict[Kind, str] = {
    "short": f"the record is shorter than {MIN_S} s",
    "low_rate": f"the sampling rate is too low: beats are sought from {MIN_FS} Hz on",
}
_NO_AXES: dict[Kind, str] = {
    "normalised": "the leads seem to be normalised",
    "negated": "the polarity seems to be reversed",
}


@dataclass(frozen=True)
class Measurement:
    """The result of `measure`. A value that cannot be measured is None.

    Attributes:
        heart_rate_bpm: the mean ventricular rate.
        rr_ms: the mean interval between beats.
        pr_ms: from the onset of P to that of the QRS.
        qrs_ms: the duration of the QRS.
        qt_ms: from the onset of the QRS to the end of T.
        qtc_bazett_ms: QT over the square root of RR in seconds.
        qtc_fridericia_ms: QT over the cube root of RR.
        p_axis_deg: the direction of the P wave's area in the frontal plane, from -180 to 180.
        qrs_axis_deg: likewise.
        t_axis_deg: likewise.
        reasons: why each missing value could not be measured, by the value's name.
        quality: what is wrong with the recording, and what was repaired.
        acceptable: whether the recording is good enough to read. That says nothing of the heart.
    """

    heart_rate_bpm: float | None = None
    rr_ms: float | None = None
    pr_ms: float | None = None
    qrs_ms: float | None = None
    qt_ms: float | None = None
    qtc_bazett_ms: float | None = None
    qtc_fridericia_ms: float | None = None
    p_axis_deg: float | None = None
    qrs_axis_deg: float | None = None
    t_axis_deg: float | None = None
    reasons: dict[str, str] = field(default_factory=dict)
    quality: list[QualityFinding] = field(default_factory=list)
    acceptable: bool = True

    def to_dict(self) -> dict[str, Any]:
        """The values as `ecgjax measure --json` prints them."""
        return dataclasses.asdict(self) | {"quality": as_dicts(self.quality)}


VALUES = tuple(f.name for f in dataclasses.fields(Measurement))[:-3]
TITLES = {  # and units
    "heart_rate_bpm": ("Rate", "/min"), "rr_ms": ("RR", "ms"), "pr_ms": ("PR", "ms"),
    "qrs_ms": ("QRS", "ms"), "qt_ms": ("QT", "ms"), "qtc_ms": ("QTc", "ms"),
    "qtc_bazett_ms": ("QTcB", "ms"), "qtc_fridericia_ms": ("QTcF", "ms"),
    "p_axis_deg": ("P axis", "°"), "qrs_axis_deg": ("QRS axis", "°"), "t_axis_deg": ("T axis", "°"),
}  # fmt: skip


def measure(record: Record) -> Measurement:
    """Measure the heart rate, intervals, axes and signal quality of a record's first minute.

    Intervals are global, as on an ECG cart: over all leads, and the median of the dominant beats.
    Any leads will do, though an axis needs two limb leads.

    Examples:
        >>> noise = np.random.default_rng(0).normal(0, 0.3, (5000, 1))
        >>> found = measure(Record(noise, fs=500, leads=["I"]))
        >>> found.qrs_ms, found.quality[0].kind
        (None, 'unreadable')
    """
    if not isinstance(record, Record):
        raise TypeError(f"expected a Record, not {type(record).__name__}; see read_record")
    return measure_examined(examine(record))[0]


def measure_examined(seen: Examined) -> tuple[Measurement, MedianBeat | None]:
    def why_not(causes: dict[Kind, str]) -> str | None:
        return next((cause for kind, cause in causes.items() if kind in seen.kinds), None)

    result: dict[str, float | str] = {}  # a string says why there is no value
    beat, rr_s = None, seen.rr_s
    if (reason := why_not(_NO_VALUES)) or math.isnan(rr_s):
        reason = reason or why_not(_NO_BEATS) or "it shows no two beats in a row"
        result = dict.fromkeys(VALUES, reason)
    else:
        beat, intervals = seen.intervals
        result = {"heart_rate_bpm": 60 / rr_s, "rr_ms": 1000 * rr_s, **intervals}
        for name, root in (("qtc_bazett_ms", 2), ("qtc_fridericia_ms", 3)):
            result[name] = qt if isinstance(qt := result["qt_ms"], str) else qt / rr_s ** (1 / root)
        for wave, (name, interval) in enumerate(zip(VALUES[-3:], intervals.values(), strict=True)):
            lack = interval if isinstance(interval, str) else why_not(_NO_AXES)
            result[name] = lack or _axis(beat, wave)
    values: Any = {name: round(v, 1) for name, v in result.items() if not isinstance(v, str)}
    reasons = {name: v for name, v in result.items() if isinstance(v, str)}
    verdict: Any = {"quality": seen.findings, "acceptable": seen.is_acceptable}
    return Measurement(**values, reasons=reasons, **verdict), beat


def _axis(beat: MedianBeat, wave: int) -> float | str:
    if not {"I", "aVF"} <= set(beat.leads):
        return f"an axis needs two of the limb leads {', '.join(FROM_I_AND_II)}"
    onset_s, end_s = beat.bounds_s[wave]
    frontal = beat.signal[:, [beat.leads.index("I"), beat.leads.index("aVF")]] * [1, 2 / 3**0.5]
    # P is measured from the line between its ends, and the others from the level before the QRS.
    ends = np.searchsorted(beat.times_s, [onset_s, end_s]).clip(1, len(frontal) - 1)
    level = frontal[max(np.searchsorted(beat.times_s, beat.bounds_s[1, 0]) - 1, 0)]
    loop = frontal[ends[0] : ends[1] + 1]
    loop = loop - (level if wave else np.linspace(loop[0], loop[-1], len(loop)))
    if np.hypot(*(area := loop.sum(axis=0))) <= _MIN_NET_AREA * np.hypot(*loop.T).sum():
        return "its upward and downward areas cancel, so the axis is indeterminate"
    return math.degrees(math.atan2(area[1], area[0]))
