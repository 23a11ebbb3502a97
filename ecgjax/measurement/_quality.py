"""Signal quality checks: what is wrong with a recording, and in which leads."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, Literal, NamedTuple

import numpy as np

from ecgjax._errors import some
from ecgjax._leads import FROM_I_AND_II, STANDARD_LEADS
from ecgjax.io._record import Record
from ecgjax.measurement._arms import are_arms_swapped
from ecgjax.measurement._peaks import find_peaks
from ecgjax.signal._beats import cut_beats
from ecgjax.signal._filters import band_pass, fill_gaps
from ecgjax.signal._gaps import bridged, dead_samples, stretches

Kind = Literal["noisy", "flat", "clipped", "arms_swapped", "units", "unreadable"]

WINDOW_S, _MAX_S, _MIN_S, _MIN_FS = 10.25, 60, 2.5, 50
_MAX_LEADS = 16
_USUAL_MV = (0.1, 25.0)  # the largest lead's peak-to-peak amplitude
_NOISY_SHARE, _UNREADABLE_SHARE = 0.3, 0.7  # of the time
_RESIDUE, _MIN_RESIDUE_MV = 0.12, 0.04  # RMS off the median beat: as a share of its height, in mV
_CLIPPED_S, _EDGE_S = 0.02, 0.08
_MESSAGES = {
    "noisy": "there is much noise in {}",
    "flat": "there is no signal in {}",
    "clipped": "the signal is clipped in {}",
    "arms_swapped": "the arm electrodes seem to be swapped",
    "units": "the amplitude is not that of an ECG in mV; check its units",
    "unreadable": "the recording is unreadable, as it shows no heartbeats",
}


@dataclass(frozen=True)
class QualityFinding:
    """Something that is wrong with a recording. As text, it is a sentence.

    Attributes:
        kind: "noisy", "flat", "clipped", "arms_swapped", "units" or "unreadable".
        leads: the leads that are affected.
    """

    kind: Kind
    leads: tuple[str, ...]

    def __str__(self) -> str:
        return _MESSAGES[self.kind].format(some(self.leads, 12))


class Examined(NamedTuple):
    findings: list[QualityFinding]
    signal: np.ndarray  # (time, lead) without gaps, at a size that an ECG in mV has
    leads: list[str]
    usable: np.ndarray  # (lead,)
    peaks: np.ndarray
    intervals_s: np.ndarray  # the RR that ends at each peak; NaN for the first, and across a gap

    @property
    def is_unreadable(self) -> bool:
        return any(finding.kind == "unreadable" for finding in self.findings)


def as_dicts(findings: Sequence[QualityFinding]) -> list[dict[str, Any]]:
    return [{"kind": finding.kind, "leads": list(finding.leads)} for finding in findings]


def in_words(findings: Sequence[dict[str, Any]]) -> list[str]:
    return [str(QualityFinding(item["kind"], tuple(item["leads"]))) for item in findings]


def examine(record: Record) -> Examined:
    """Check a record's first minute. Beat checks are skipped if it is too short or coarse."""
    fs = record.fs
    order = sorted(range(len(record.leads)), key=lambda i: record.leads[i] not in STANDARD_LEADS)
    raw = record.signal[: max(round(_MAX_S * fs), 1), order[:_MAX_LEADS]]
    leads = [record.leads[i] for i in order[:_MAX_LEADS]]
    swing = float(np.ptp(fill_gaps(raw), axis=0).max())
    has_odd_units = swing > 0 and not _USUAL_MV[0] <= swing <= _USUAL_MV[1]
    raw = raw * np.float32(2 / swing) if has_odd_units else raw
    dead = dead_samples(raw, fs) if fs >= _MIN_FS else ~np.isfinite(raw)
    signal = bridged(raw, dead)
    flat = (dead.mean(axis=0) > 0.5) | ~(np.ptp(fill_gaps(raw), axis=0) > 0)
    hit: dict[Kind, Any] = {"units": np.full(len(leads), has_odd_units), "flat": flat}
    hit["clipped"] = np.array([_is_clipped(lead, fs) for lead in raw.T]) & ~flat
    peaks, intervals_s, usable = np.zeros(0, int), np.zeros(0), ~flat
    if record.duration_s >= _MIN_S and fs >= _MIN_FS:
        peaks, noisy, unreadable = find_peaks(signal, dead, fs, WINDOW_S)
        peaks = peaks[(peaks > _EDGE_S * fs) & (peaks < len(signal) - _EDGE_S * fs)]  # whole ones
        lost = np.cumsum(unreadable | dead.all(axis=1))
        intervals_s = np.where(
            np.diff(lost[peaks], prepend=-1) == 0, np.diff(peaks, prepend=0) / fs, np.nan
        )
        usable = ~flat & (noisy.mean(axis=0) < _UNREADABLE_SHARE)
        if (
            unreadable.sum() > _UNREADABLE_SHARE * (~dead.all(axis=1)).sum()
            or len(peaks) < 2
            or not usable.any()
        ):
            hit["unreadable"] = np.ones(len(leads), bool)
            hit["clipped"] = np.zeros(len(leads), bool)
        else:
            hit["noisy"] = ~flat & (
                (noisy.mean(axis=0) > _NOISY_SHARE) | _is_rough(signal, fs, peaks)
            )
            if are_arms_swapped(signal[:, usable], list(compress(leads, usable)), fs, peaks):
                hit["arms_swapped"] = np.isin(leads, list(FROM_I_AND_II))
    findings = [
        QualityFinding(kind, tuple(compress(leads, bad))) for kind, bad in hit.items() if bad.any()
    ]
    findings.sort(key=lambda finding: finding.kind != "unreadable")
    return Examined(findings, signal, leads, usable, peaks, intervals_s)


def _is_rough(signal: np.ndarray, fs: float, peaks: np.ndarray) -> np.ndarray:
    """For each lead, whether most beats leave a large residual after subtracting the median."""
    waves = band_pass(signal, fs, (1.0, 0.0)).astype(np.float32)
    beats = cut_beats(waves, peaks, round(0.3 * fs), round(0.7 * fs))
    usual = np.median(beats, axis=0)
    beside = np.abs(np.arange(len(usual)) / fs - 0.3) > 0.08  # a steep QRS is never quite aligned
    residue = np.quantile((beats - usual)[:, beside].std(axis=1), 0.4, axis=0)
    return residue > np.maximum(_RESIDUE * np.ptp(usual, axis=0), _MIN_RESIDUE_MV)


def _is_clipped(lead: np.ndarray, fs: float) -> bool:
    """Whether a lead stays at its maximum or minimum, far off baseline, for long or repeatedly."""
    known = lead[np.isfinite(lead)]
    for limit in (known.max(), known.min()) if known.size else ():
        lengths = np.array([end - start for start, end in stretches(lead == limit)])
        if abs(limit - np.median(known)) > 0.2:
            repeated = (lengths >= max(_CLIPPED_S / 2 * fs, 2)).sum() >= 3 and lengths.sum() > 8
            if repeated or lengths.max() >= max(3 * _CLIPPED_S * fs, 5):
                return True
    return False
