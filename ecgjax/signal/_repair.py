"""Repairs what is certainly not the heart's signal, ahead of every model of whole records."""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from ecgjax.io._plausibility import record_warnings
from ecgjax.io._printout import find_printout
from ecgjax.io._record import Record
from ecgjax.signal._filters import fill_gaps
from ecgjax.signal._findings import QualityFinding
from ecgjax.signal._gaps import stretches, without_filler
from ecgjax.signal._hum import without_hum
from ecgjax.signal._printouts import completed, in_turn
from ecgjax.signal._qrs import MIN_FS, find_qrs, qrs_envelope
from ecgjax.signal._settling import settled

_PADDING_S, _GAP_S, _CLOSED_S = 0.1, 0.1, 0.2  # the shortest padding, gap, and gap that is cut out
_PQ_S = 0.07  # before the middle of a QRS, where two beats are joined
_MIN_LEFT_S = 2.5
_MAX_MV = 1e9


class Repaired(NamedTuple):
    record: Record  # with NaN where samples were lost
    findings: list[QualityFinding]
    start: int  # the sample of the original that it starts with
    traces: np.ndarray | None = None  # of a printout: like the signal, with NaN for its copies
    explained: tuple[str, ...] = ()  # the reader's warnings that no longer hold

    def for_model(self) -> tuple[Record, np.ndarray]:
        """The record with its gaps closed up, and the original's index of each of its samples."""
        signal, kept = _closed_up(self.record.signal, self.record.fs)
        closed = self.record if len(kept) == len(self.record.signal) else None
        return closed or replace(self.record, signal=signal), self.start + kept


def repair(record: Record) -> Repaired:
    """Undo padding, filler, a printout's layout, settling and hum. A sound record is unchanged."""
    signal, fs, leads, findings = record.signal, record.fs, tuple(record.leads), []
    traces = None
    if not (np.abs(signal) < _MAX_MV).all():
        if (np.abs(signal[np.isfinite(signal)]) >= _MAX_MV).any():
            return Repaired(record, [], 0)
        signal = np.where(np.isfinite(signal), signal, np.nan)
    start, end = _unpadded(signal, fs)
    if padding := len(signal) - (end - start):
        findings.append(QualityFinding("padded", leads, f"{padding / fs:.3g} s"))
        signal = signal[start:end]
    if fs >= MIN_FS and (layout := find_printout(signal, leads, fs)):
        findings.append(QualityFinding("printout", leads, str(layout)))
        traces, hummed = without_hum(in_turn(signal, layout, fs), fs)
        signal = completed(traces, leads, fs)
    else:
        signal = without_filler(signal, fs)
        if lost := sum(end - first for first, end in _gaps(signal, _GAP_S * fs)):
            findings.append(QualityFinding("gaps", leads, f"{lost / fs:.3g} s"))
        signal, unsettled = settled(signal, fs)
        if unsettled.any():
            if start == padding:  # so what was held at the start was the amplifier's rail
                findings = [finding for finding in findings if finding.kind != "padded"]
            findings.append(QualityFinding("settling", tuple(compress(leads, unsettled))))
        start = end - len(signal)
        signal, hummed = without_hum(signal, fs)
    if hummed.any():
        findings.append(QualityFinding("hum", tuple(compress(leads, hummed))))
    if not findings:
        return Repaired(record, [], 0)
    before, after = (record_warnings(x, leads, fs) for x in (record.signal, signal))
    explained = tuple(text for text in before if text not in after)
    warnings = [text for text in record.warnings if text not in explained]
    return Repaired(
        replace(record, signal=signal, warnings=warnings), findings, start, traces, explained
    )


def _unpadded(signal: np.ndarray, fs: float) -> tuple[int, int]:
    """The start and the end of what lies between the padding: zeros, NaN, or a held value."""
    least, edges = max(round(_PADDING_S * fs), 3), []
    for rows in (signal, signal[::-1]):
        is_blank = not (np.abs(rows[:least]) > 0).any()
        if not (is_blank or (rows[: 10 * least] == rows[0]).all()):
            edges.append(0)
            continue
        edges.append(int((np.nan_to_num(rows) != np.nan_to_num(rows[0])).any(axis=1).argmax()))
    start, end = edges[0], len(signal) - edges[1]
    return (start, end) if end - start > least else (0, len(signal))


def _gaps(signal: np.ndarray, least: float) -> list[tuple[int, int]]:
    """The stretches in which no lead has a sample."""
    missing = np.isnan(signal)
    runs = stretches(missing.all(axis=1)) if missing.any() and not missing.all() else []
    return [(first, end) for first, end in runs if end - first >= least]


def _closed_up(signal: np.ndarray, fs: float) -> tuple[np.ndarray, np.ndarray]:
    """Cut from the beat before each gap to the beat after it, so that no gap looks like a pause."""
    kept = np.ones(len(signal), bool)
    if fs < MIN_FS or not (gaps := _gaps(signal, _CLOSED_S * fs)):
        return signal, np.flatnonzero(kept)
    lead_in, beats = round(_PQ_S * fs), find_qrs(qrs_envelope(signal, fs), fs)
    for first, end in gaps:
        before, after = beats[beats < first] - lead_in, beats[beats > end + lead_in] - lead_in
        kept[before.max(initial=0) : after.min(initial=len(signal))] = False
    if kept.sum() < _MIN_LEFT_S * fs:
        return signal, np.arange(len(signal))
    places, filled = np.flatnonzero(kept), fill_gaps(signal)
    steps = filled[places[1:]] - filled[places[:-1] + 1]  # of the baseline, across each cut
    return filled[places] - np.vstack([0 * filled[:1], steps]).cumsum(axis=0), places
