"""Checks that need no network, for what cannot be repaired: scale, polarity, rate and age."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from ecgjax._leads import STANDARD_LEADS
from ecgjax.io._record import Record
from ecgjax.signal._beats import cut_beats
from ecgjax.signal._filters import band_pass32, fill_gaps, resample
from ecgjax.signal._findings import QualityFinding
from ecgjax.signal._order import median
from ecgjax.signal._qrs import MIN_FS, find_qrs, qrs_envelope

MIN_S, ADULT_YEARS = 2.5, 18
_FAITHFUL_FS = 60  # between MIN_FS and this, a QRS shows but is blunted
_CHECKED_S = 20
_FS, _MIDDLE, _LENGTH = 100, 50, 140  # of the median beat
_P, _PQ, _QRS, _T = slice(26, 43), slice(41, 44), slice(44, 57), slice(62, 92)
_TOLERANCE = 0.006  # as a normalised record may have been stored in steps of 0.005
_ON_RAIL = 0.002  # the share of samples at an extreme
# How surely each of the twelve leads points up in adults: a logistic regression on PTB-XL's fold 9,
# rounded. The rows are the QRS, the P wave, the T wave, and whether R comes before S.
_UPRIGHT = np.array([
    [2, 1, -1, -2, 2, 0, -2, -1, -1, 0, 1, 2],
    [1, 1, 0, -1, 0, 0, 0, 0, 0, 0, 1, 1],
    [1, 1, 0, -1, 0, 0, 0, 1, 1, 0, 0, 0],
    [2, 1, 0, -1, 1, 0, 0, 1, 1, 1, 1, 1],
])  # fmt: skip
_MIN_VOTES, _ALL_LEADS_VOTES = 4, 24
_NEGATED_SHARES = (0.45, 0.17)  # of the votes: with few leads, and with nearly all


class Beat(NamedTuple):
    """A rough median beat, from the classical detector."""

    signal: np.ndarray  # (time, lead) at 100 Hz
    rate_bpm: float
    qrs_s: float  # how long its slopes are steep
    rt_s: float  # from the middle of the QRS to the peak of T


def rough_beat(record: Record) -> Beat | None:
    """None if the record is too short or coarse, or shows no beats."""
    if record.fs < MIN_FS or record.duration_s < MIN_S:
        return None
    start = fill_gaps(record.signal[: round(_CHECKED_S * record.fs)])
    start = start / np.float32(np.abs(start).max() or 1)
    waves = band_pass32(resample(start, record.fs, _FS), _FS, (0.5, 40.0))
    if len(peaks := find_qrs(qrs_envelope(waves, _FS), _FS)) < 2:
        return None
    beats = cut_beats(waves, peaks, _MIDDLE, _LENGTH)
    beat, interval = median(beats), median(np.diff(peaks))
    if np.square(beat[_QRS]).sum() <= 0.4 * median(np.square(beats[:, _QRS]).sum(axis=(1, 2))):
        return None
    slopes = np.linalg.norm(np.diff(beat[_MIDDLE - 15 : _MIDDLE + 16], axis=0), axis=1)
    width = int((slopes > 0.25 * slopes.max()).sum())
    after = np.linalg.norm(beat - beat[_MIDDLE - width // 2 - 3], axis=1)[_MIDDLE:]
    first = width // 2 + 4
    peak = first + after[first : max(int(min(0.6 * interval, 80)), first + 1)].argmax()
    return Beat(beat, float(60 * _FS / interval), width / _FS, float(peak / _FS))


def doubts(original: Record, repaired: Record, beat: Beat | None) -> list[QualityFinding]:
    """What is wrong with a record that has been repaired, as far as NumPy can tell."""
    leads, found = tuple(repaired.leads), []
    if repaired.fs < _FAITHFUL_FS:
        found.append(QualityFinding("low_rate", leads, f"{repaired.fs:g} Hz"))
    if repaired.duration_s < MIN_S:
        detail = f"{int(100 * repaired.duration_s + 1e-6) / 100:g} s"
        found.append(QualityFinding("short", leads, detail))
    if how := _normalised(original.signal) or (
        repaired is not original and _normalised(repaired.signal)
    ):
        found.append(QualityFinding("normalised", leads, how))
    if beat and _is_negated(beat.signal, leads):
        found.append(QualityFinding("negated", leads))
    if repaired.age is not None and repaired.age < ADULT_YEARS:
        found.append(QualityFinding("child", leads, f"the age is {repaired.age:.3g}"))
    return found


def rate_doubts(beat: Beat | None, leads: tuple[str, ...]) -> list[QualityFinding]:
    """A wrong sampling rate, where it is plain even without delineating the waves."""
    if beat and beat.rate_bpm < 70 and beat.qrs_s >= 0.08 and beat.rt_s >= 0.45:
        return [QualityFinding("wrong_rate", leads, "all waves are too long")]
    if beat and beat.rate_bpm > 100 and beat.qrs_s <= 0.05 and 0.1 <= beat.rt_s <= 0.13:
        return [QualityFinding("wrong_rate", leads, "all waves are too short")]
    return []


def _normalised(signal: np.ndarray) -> str:
    """How a signal was scaled, if its statistics are round numbers that no heart would hit."""
    by_lead = np.ascontiguousarray(signal.T)
    lows, highs = np.fmin.reduce(by_lead, axis=1), np.fmax.reduce(by_lead, axis=1)
    live = (lows < highs) & (highs < 1e6) & (lows > -1e6)
    if not live.any():
        return ""
    by_lead, lows, highs = by_lead[live], lows[live], highs[live]
    mean = np.nanmean if np.isnan(by_lead).any() else np.mean
    means = mean(by_lead, axis=1)
    variances = mean(np.square(by_lead - means[:, None]), axis=1)
    peaks, is_several = np.maximum(-lows, highs), len(by_lead) > 2

    def are(values: np.ndarray | np.floating, wanted: float, tolerance: float = _TOLERANCE) -> bool:
        return bool((np.abs(values - wanted) < tolerance).all())

    if are(variances**0.5, 1, 0.15 if len(by_lead) > 5 else 0.02) and (is_several or are(means, 0)):
        return "every lead has a standard deviation of 1"
    if are((variances.mean() + means.var()) ** 0.5, 1, 0.02) and are(means.mean(), 0, 0.02):
        return "it has a mean of 0 and a standard deviation of 1"
    if all((by_lead == x).mean() > _ON_RAIL for x in (lows.min(), highs.max())):
        return ""  # the extremes come from clipping
    for low, high in ((0, 1), (-1, 1), (-3, 3)):
        if are(lows.min(), low) and are(highs.max(), high):
            return f"it spans exactly {low} to {high}"
    if is_several and (are(peaks, 1) or are(highs - lows, 1)):
        return "every lead has a height of 1"
    return "its largest value is exactly 1" if len(by_lead) > 5 and peaks.max() == 1 else ""


def _is_negated(beat: np.ndarray, leads: tuple[str, ...]) -> bool:
    heights = np.ptp(beat, axis=0)
    taken = [lead in STANDARD_LEADS for lead in leads] & (heights > 0.02 * heights.max())
    votes = _UPRIGHT[:, [STANDARD_LEADS.index(lead) for lead in compress(leads, taken)]]
    if (count := np.abs(votes).sum()) < _MIN_VOTES:
        return False
    beat = beat[:, taken] / median(heights[taken])  # so that it is about in mV
    qrs = beat[_QRS] - beat[_PQ].mean(axis=0)
    p, t = (x.mean(axis=0) - (x[0] + x[-1]) / 2 for x in (beat[_P], beat[_T]))
    signs = [
        (qrs.max(axis=0) + qrs.min(axis=0)) / (np.ptp(qrs, axis=0) + 0.05),
        np.tanh(p / 0.015),
        np.tanh(t / 0.04),
        3 * np.linspace(1, -1, len(qrs)) @ qrs / (np.abs(qrs).sum(axis=0) + 0.05),
    ]
    least = np.interp(count, (_MIN_VOTES, _ALL_LEADS_VOTES), _NEGATED_SHARES)
    return bool((votes * signs).sum() < -least * count)
