"""The check of a record ahead of every model: what was repaired, and what is wrong with it."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress

import numpy as np

from ecgjax._leads import FROM_I_AND_II, STANDARD_LEADS
from ecgjax.io._limits import MAX_FS
from ecgjax.io._record import Record
from ecgjax.measurement._arms import are_arms_swapped
from ecgjax.measurement._intervals import Intervals, measure_intervals
from ecgjax.measurement._pace import too_fast, wrong_rate
from ecgjax.measurement._peaks import find_peaks
from ecgjax.measurement._ventricular import is_ventricular
from ecgjax.measurement._waves import WINDOW_S
from ecgjax.signal._beats import cut_beats
from ecgjax.signal._checks import MIN_S, Beat, doubts, rough_beat
from ecgjax.signal._filters import band_pass32, fill_gaps
from ecgjax.signal._findings import Kind, QualityFinding, gravest_first
from ecgjax.signal._gaps import bridged, dead_samples, stretches
from ecgjax.signal._order import median, quantile
from ecgjax.signal._qrs import MIN_FS
from ecgjax.signal._repair import Repaired, repair

_MAX_S, _MAX_LEADS = 60, 16
_USUAL_MV = (0.1, 25.0)  # the largest lead's peak-to-peak amplitude
_MAX_TYPICAL_MV, _TYPICAL_S = 8.0, 2.0  # that of the median lead, in most stretches of this length
_MAX_EXCURSION_MV = 10.0  # beyond a lead's typical amplitude, as when its electrode is loose
_NOISY_SHARE, _UNREADABLE_SHARE = 0.3, 0.7  # of the time
_RESIDUE, _MIN_RESIDUE_MV = 0.12, 0.04  # RMS off the median beat: as a share of its height, in mV
_CLIPPED_S, _EDGE_S = 0.02, 0.08
_PLAIN_BPM, _PLAIN_RT_S = (50, 85), 0.35  # beats within these cannot be twice too slow or too fast
_FAR_FASTER = 4.5  # between 250 Hz for 1,000, and 100 Hz for 500
# These say nothing against the recording itself, or have been repaired.
_ACCEPTABLE = {"ventricular", "too_fast", "child", "printout", "padded", "gaps", "settling", "hum"}


@dataclass
class Examined:
    repaired: Repaired
    signal: (
        np.ndarray
    )  # (time, lead) of the first minute: without gaps, at the size of an ECG in mV
    leads: list[str]
    usable: np.ndarray  # (lead,)
    findings: list[QualityFinding]
    peaks: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    # The RR that ends at each peak. It is NaN for the first, and across a gap.
    intervals_s: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @property
    def fs(self) -> float:
        return self.repaired.record.fs

    @property
    def kinds(self) -> set[Kind]:
        return {finding.kind for finding in self.findings}

    @property
    def is_acceptable(self) -> bool:
        return self.kinds <= _ACCEPTABLE

    @property
    def rr_s(self) -> float:
        """The mean RR interval, or NaN."""
        total = np.fmax(self.intervals_s, 0).sum()  # `np.nanmean` takes several times as long
        return float(total / np.isfinite(self.intervals_s).sum()) if total else np.nan

    @cached_property
    def intervals(self) -> Intervals:
        leads = list(compress(self.leads, self.usable))
        return measure_intervals(
            self.signal[:, self.usable],
            leads,
            self.fs,
            self.peaks,
            self.intervals_s,
            "printout" in self.kinds,
        )

    def add(self, kind: Kind, where: np.ndarray | bool, detail: str = "") -> None:
        """Add a finding for the leads of a mask, if there are any."""
        if leads := tuple(compress(self.leads, np.full(len(self.leads), where))):
            self.findings.append(QualityFinding(kind, leads, detail))

    def drop(self, *kinds: Kind) -> None:
        self.findings = [finding for finding in self.findings if finding.kind not in kinds]


def examine(original: Record) -> Examined:
    """Repair a record, and check its first minute. A short or coarse one has no checks of beats."""
    record, fs = (repaired := repair(original)).record, original.fs
    order = sorted(range(len(record.leads)), key=lambda i: record.leads[i] not in STANDARD_LEADS)
    raw = record.signal[: max(round(_MAX_S * fs), 1), order[:_MAX_LEADS]]
    findings = [*repaired.findings, *doubts(original, record, beat := rough_beat(record))]
    swings, typical = _amplitudes(raw, fs)
    is_large = swings.max() > _USUAL_MV[1] and np.median(typical[swings > 0]) > _MAX_TYPICAL_MV
    has_odd_units = bool(is_large or 0 < swings.max() < _USUAL_MV[0])
    is_scaled = has_odd_units or any(finding.kind == "normalised" for finding in findings)
    raw = raw * np.float32(2 / swings.max()) if is_scaled else raw
    dead = dead_samples(raw, fs) if fs >= MIN_FS else ~np.isfinite(raw)
    flat = (dead.mean(axis=0) > 0.5) | ~(swings > 0)
    leads = [record.leads[i] for i in order[:_MAX_LEADS]]
    seen = Examined(repaired, bridged(raw, dead), leads, ~flat, findings)
    seen.add("units", has_odd_units)
    seen.add("flat", flat)
    seen.add("clipped", np.array([_is_clipped(lead, fs) for lead in raw.T]) & ~flat)
    if record.duration_s >= MIN_S and fs >= MIN_FS:
        loose = (swings - typical > _MAX_EXCURSION_MV) & (not is_scaled)
        traces = raw if repaired.traces is None else repaired.traces[: len(raw), order[:_MAX_LEADS]]
        _check_beats(seen, dead, dead | np.isnan(traces), loose, beat)
    seen.findings = gravest_first(seen.findings)
    return seen


def _check_beats(
    seen: Examined, dead: np.ndarray, unseen: np.ndarray, loose: np.ndarray, beat: Beat | None
) -> None:
    """`unseen` adds a printout's repeated beats to the `dead` samples. `loose` leads are noisy."""
    signal, fs, live = seen.signal, seen.fs, seen.usable
    peaks, noisy, unreadable = find_peaks(signal, dead, fs, WINDOW_S)
    peaks = peaks[(peaks > _EDGE_S * fs) & (peaks < len(signal) - _EDGE_S * fs)]  # whole ones
    is_unbroken = np.diff(np.cumsum(unreadable | dead.all(axis=1))[peaks], prepend=-1) == 0
    seen.peaks, seen.usable = peaks, live & (noisy.mean(axis=0) < _UNREADABLE_SHARE)
    seen.intervals_s = np.where(is_unbroken, np.diff(peaks, prepend=0) / fs, np.nan)
    rate = too_fast(signal[:, live], fs, seen.rr_s) if live.any() else ""
    if live.any() and is_ventricular(signal[:, live], unseen[:, live], fs):
        seen.add("ventricular", True)
        seen.add("too_fast", bool(rate), rate)
    elif rate:
        seen.add("too_fast", True, rate)
    elif (
        unreadable.sum() > _UNREADABLE_SHARE * (~dead.all(axis=1)).sum()
        or len(peaks) < 2
        or not seen.usable.any()
    ):
        if _reads_when_faster(seen):
            seen.add("wrong_rate", True, "all waves are about four times too long")
        else:
            seen.add("unreadable", True)
        seen.drop("clipped")
    elif _may_be_stretched(seen, beat) and (how := wrong_rate(seen.intervals, seen.rr_s)):
        seen.add("wrong_rate", True, how)
    else:
        is_noisy = loose | (noisy.mean(axis=0) > _NOISY_SHARE) | _is_rough(signal, fs, peaks)
        seen.add("noisy", live & is_noisy)
        _check_arms(seen)
        return
    seen.drop("negated")  # which only an ordinary beat can show


def _reads_when_faster(seen: Examined) -> bool:
    """Whether an unreadable signal is a sound ECG, with P waves, at a far higher sampling rate."""
    if (fs := _FAR_FASTER * seen.fs) > min(MAX_FS, len(seen.signal) / MIN_S):
        return False
    other = examine(Record(seen.signal, fs, seen.leads))
    return (
        other.is_acceptable
        and other.rr_s > 0.4
        and not isinstance(other.intervals.ms["pr_ms"], str)
    )


def _may_be_stretched(seen: Examined, beat: Beat | None) -> bool:
    """Whether it is worth delineating the waves. A child's are short by nature."""
    rate = 60 / seen.rr_s
    if rate > _PLAIN_BPM[1]:
        return "child" not in seen.kinds
    return rate < _PLAIN_BPM[0] or bool(rate > 0 and beat and beat.rt_s > _PLAIN_RT_S)


def _check_arms(seen: Examined) -> None:
    leads = list(compress(seen.leads, seen.usable))
    if "negated" in seen.kinds and set(leads) - set(FROM_I_AND_II):
        return
    if are_arms_swapped(seen.signal[:, seen.usable], leads, seen.fs, seen.peaks):
        seen.add("arms_swapped", np.isin(seen.leads, list(FROM_I_AND_II)))


def _amplitudes(signal: np.ndarray, fs: float) -> tuple[np.ndarray, np.ndarray]:
    """Each lead's peak-to-peak amplitude: overall, and in its median stretch."""
    filled, count = fill_gaps(signal), max(int(len(signal) / (_TYPICAL_S * fs)), 1)
    stretch = [np.ptp(part, axis=0) for part in np.array_split(filled, min(count, len(signal)))]
    return np.ptp(filled, axis=0), median(np.array(stretch))


def _is_rough(signal: np.ndarray, fs: float, peaks: np.ndarray) -> np.ndarray:
    """For each lead, whether most beats leave a large residual after subtracting the median."""
    waves = band_pass32(signal, fs, (1.0, 0.0))
    beats = cut_beats(waves, peaks, round(0.3 * fs), round(0.7 * fs))
    usual = median(beats)
    beside = np.abs(np.arange(len(usual)) / fs - 0.3) > 0.08  # a steep QRS is never quite aligned
    residue = quantile((beats - usual)[:, beside].std(axis=1), 0.4)
    return residue > np.maximum(_RESIDUE * np.ptp(usual, axis=0), _MIN_RESIDUE_MV)


def _is_clipped(lead: np.ndarray, fs: float) -> bool:
    """Whether a lead stays at its maximum or minimum, far off baseline, for long or repeatedly."""
    known = lead[np.isfinite(lead)]
    for limit in (known.max(), known.min()) if known.size else ():
        if np.count_nonzero(at_limit := lead == limit) >= 5 and abs(limit - np.median(known)) > 0.2:
            lengths = np.array([end - start for start, end in stretches(at_limit)])
            repeated = (lengths >= max(_CLIPPED_S / 2 * fs, 2)).sum() >= 3 and lengths.sum() > 8
            if repeated or lengths.max() >= max(3 * _CLIPPED_S * fs, 5):
                return True
    return False
