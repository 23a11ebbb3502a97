"""The heart rate, intervals and axes that an ECG cart prints above the trace."""

import dataclasses
import math
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ecgjax._leads import FROM_I_AND_II, STANDARD_LEADS
from ecgjax.io._record import Record
from ecgjax.measurement._fibrillation import fibrillation
from ecgjax.measurement._quality import Examined, QualityFinding, as_dicts, examine
from ecgjax.measurement._waves import bounds_by_lead, delineate, global_bounds
from ecgjax.signal._beats import centre_beats, cut_beats
from ecgjax.signal._filters import band_pass
from ecgjax.signal._limbs import arrange, lacking

_BEFORE_S, _AFTER_S = 0.45, 0.65  # of a median beat
_MIN_CORRELATION, _PREMATURE = 0.8, 0.8  # between like beats; a share of the usual RR interval
_MIN_WAVE_SHARE, _MIN_P_SHARE_IN_AF = 0.5, 0.95  # shares of the dominant beats
_MAX_PR_IQR_S = 0.045
_MIN_NET_AREA = 0.1  # as a share of the absolute area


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
        quality: what is wrong with the recording.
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

    def to_dict(self) -> dict[str, Any]:
        """The values as `ecgjax measure --json` prints them."""
        return dataclasses.asdict(self) | {"quality": as_dicts(self.quality)}


VALUES = tuple(f.name for f in dataclasses.fields(Measurement))[:-2]
TITLES = {  # and units
    "heart_rate_bpm": ("Rate", "/min"), "rr_ms": ("RR", "ms"), "pr_ms": ("PR", "ms"),
    "qrs_ms": ("QRS", "ms"), "qt_ms": ("QT", "ms"), "qtc_ms": ("QTc", "ms"),
    "qtc_bazett_ms": ("QTcB", "ms"), "qtc_fridericia_ms": ("QTcF", "ms"),
    "p_axis_deg": ("P axis", "°"), "qrs_axis_deg": ("QRS axis", "°"), "t_axis_deg": ("T axis", "°"),
}  # fmt: skip


class MedianBeat(NamedTuple):
    leads: list[str]
    times_s: np.ndarray  # from the beat's centre
    signal: np.ndarray  # (time, lead)
    bounds_s: np.ndarray  # (wave, 2), on the same clock; NaN for a wave that was not measured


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
    return measure_examined(examine(record), record.fs)[0]


def measure_examined(examined: Examined, fs: float) -> tuple[Measurement, MedianBeat | None]:
    result: dict[str, float | str] = {}  # a string says why there is no value
    beat = None
    if examined.is_unreadable or not np.isfinite(examined.intervals_s).any():
        reason = (
            "the recording is unreadable"
            if examined.is_unreadable
            else "it shows no two beats in a row"
        )
        result = dict.fromkeys(VALUES, reason)
    else:
        rr_s = float(np.nanmean(examined.intervals_s))
        beat, intervals = _intervals(examined, fs)
        result = {"heart_rate_bpm": 60 / rr_s, "rr_ms": 1000 * rr_s, **intervals}
        for name, root in (("qtc_bazett_ms", 2), ("qtc_fridericia_ms", 3)):
            result[name] = qt if isinstance(qt := result["qt_ms"], str) else qt / rr_s ** (1 / root)
        for wave, (name, interval) in enumerate(zip(VALUES[-3:], intervals.values(), strict=True)):
            result[name] = interval if isinstance(interval, str) else _axis(beat, wave)
    values: Any = {name: round(v, 1) for name, v in result.items() if not isinstance(v, str)}
    reasons = {name: v for name, v in result.items() if isinstance(v, str)}
    return Measurement(**values, reasons=reasons, quality=examined.findings), beat


def _intervals(seen: Examined, fs: float) -> tuple[MedianBeat, dict[str, float | str]]:
    have = list(compress(seen.leads, seen.usable))
    standard = [lead for lead in STANDARD_LEADS if not lacking(have, [lead])]
    signal, leads = seen.signal[:, seen.usable], standard or have
    signal = arrange(signal, have, standard) if standard else signal
    waves = band_pass(signal, fs, (0.5, 0.0)).astype(np.float32)
    centres = centre_beats(waves, seen.peaks, fs)
    chosen = _dominant_beats(waves, centres, seen.intervals_s, fs)
    bounds = global_bounds(bounds_by_lead(delineate(signal, fs), centres / fs))[chosen]
    bounds -= (centres[chosen] / fs)[:, None, None]
    whole = np.isfinite(bounds[:, 1, 0])
    has_room = (
        centres[chosen] > _BEFORE_S * fs / 1.5,
        whole,
        centres[chosen] < len(signal) - _AFTER_S * fs,
    )
    onsets = bounds[:, 1, 0]
    lengths = onsets - bounds[:, 0, 0], bounds[:, 1, 1] - onsets, bounds[:, 2, 1] - onsets

    is_af = (fibrillation(seen.intervals_s) or 0) > 0.9
    absent = (
        "no P wave leads the beats",
        "no QRS could be delineated",
        "the end of T cannot be seen",
    )
    results: dict[str, float | str] = {}
    for wave, name in enumerate(("pr_ms", "qrs_ms", "qt_ms")):
        spans = lengths[wave][whole & has_room[wave]]
        share, spans = np.isfinite(spans).sum() / max(len(spans), 1), spans[np.isfinite(spans)]
        if not wave and is_af and share < _MIN_P_SHARE_IN_AF:
            results[name] = "there are no P waves, and the rhythm is irregular, as in AF"
        elif share < _MIN_WAVE_SHARE:
            results[name] = absent[wave]
        elif not wave and np.ptp(np.quantile(spans, [0.25, 0.75])) > _MAX_PR_IQR_S:
            results[name] = "the P waves keep no steady distance from the beats"
        else:
            results[name] = 1000 * float(np.median(spans))

    before = round(_BEFORE_S * fs)
    median = np.median(
        cut_beats(waves, centres[chosen], before, before + round(_AFTER_S * fs)), axis=0
    )
    bounds_s = np.full((3, 2), np.nan)
    for wave, value in enumerate(results.values()):
        if not isinstance(value, str):
            bounds_s[wave] = np.nanmedian(bounds[:, wave], axis=0)
    return MedianBeat(leads, (np.arange(len(median)) - before) / fs, median, bounds_s), results


def _dominant_beats(
    waves: np.ndarray, centres: np.ndarray, intervals_s: np.ndarray, fs: float
) -> np.ndarray:
    """A mask of the commonest morphology. On-time beats count more, which breaks bigeminy's tie."""
    shapes = cut_beats(waves, centres, round(0.1 * fs), round(0.22 * fs))
    shapes = (shapes - shapes.mean(axis=1, keepdims=True)).reshape(len(centres), -1)
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-9
    alike = shapes @ shapes.T > _MIN_CORRELATION
    on_time = ~(intervals_s < _PREMATURE * np.nanquantile(intervals_s, 0.7))
    cluster = alike[(alike @ (0.2 + on_time)).argmax()]
    return cluster & on_time if (cluster & on_time).sum() >= 3 else cluster | ~cluster.any()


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
