"""Score `measure` against LUDB's cardiologists, on patients that the delineator has not seen.

    python benchmarks/delineation.py LUDB [--part test|validation]

A wave is found if both its bounds are within 150 ms, in its own lead. A beat's true bounds are the
fourth earliest onset and the fourth latest end, and a record's value is the median of its beats.
If NeuroKit2 is installed, its `ecg_delineate` is scored by the same rules.
"""

import argparse
import time
import warnings
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from timing import machine

import ecgjax
from ecgjax.io._annotations import read_annotations
from ecgjax.measurement._waves import WAVES, Segments, bounds_by_lead, delineate, global_bounds
from ecgjax.runs._run import Run
from ecgjax.runs._shipped import DELINEATOR, FOLDER

INTERVALS = ("pr_ms", "qrs_ms", "qt_ms")


def marked(header: Path, record: ecgjax.Record) -> Segments:
    leads = []
    for marks in (read_annotations(header, lead.lower()) for lead in record.leads):
        symbols, times_s = marks.symbols, marks.samples / record.fs
        middles = 1 + np.flatnonzero((symbols[:-2] == "(") & (symbols[2:] == ")"))
        leads.append([times_s[middles[symbols[middles] == wave, None] + [-1, 1]] for wave in "pNt"])
    return leads


def intervals(segments: Segments) -> np.ndarray:
    peaks_s = max((lead[1] for lead in segments), key=len).mean(axis=1)
    (p, _), (q, s), (_, t) = global_bounds(bounds_by_lead(segments, peaks_s)).transpose(1, 2, 0)
    return 1000 * np.nanmedian([q - p, s - q, t - q], axis=1)


def counts(true: Segments, found: Segments) -> np.ndarray:
    """(wave, 3): found, true and called waves, within the stretch that was annotated."""
    total = np.zeros((len(WAVES), 3))
    for wanted, given in zip(true, found, strict=True):
        first, last = np.concatenate(wanted).min(), np.concatenate(wanted).max()
        for wave, (a, b) in enumerate(zip(wanted, given, strict=True)):
            near = np.abs(a[:, None] - b).max(axis=2) <= 0.15
            inside = (b.mean(axis=1) >= first) & (b.mean(axis=1) <= last) | near.any(axis=0)
            total[wave] += min(near.any(axis=1).sum(), near.any(axis=0).sum()), len(a), inside.sum()
    return total


def neurokit(record: ecgjax.Record) -> Segments:
    import neurokit2

    leads = []
    for signal in record.signal.T.astype(float):
        bounds = [np.zeros((0, 2))] * 3
        with suppress(Exception):  # it fails on some leads
            clean = neurokit2.ecg_clean(signal, round(record.fs))
            waves = neurokit2.ecg_delineate(clean, sampling_rate=round(record.fs))[1]
            spans = (
                np.array([waves[f"ECG_{w}_Onsets"], waves[f"ECG_{w}_Offsets"]], float).T
                for w in "PRT"
            )
            bounds = [span[np.isfinite(span).all(axis=1)] / record.fs for span in spans]
        leads.append(bounds)
    return leads


def report(name: str, found: list[Segments], values: list, seconds: float) -> None:
    hits, true, called = sum(map(counts, truth, found)).T
    wanted, values = np.array(list(map(intervals, truth))), np.array(values, float)
    print(
        f"{name}: {1000 * seconds / len(found):.0f} ms a record; F1",
        dict(zip(WAVES, (2 * hits / (true + called)).round(4).tolist(), strict=True)),
    )
    for key, a, b in zip(INTERVALS, wanted.T, values.T, strict=True):
        print(
            f"  {key}: error {np.nanmean(b - a):+.1f} ± {np.nanstd(b - a, ddof=1):.1f} in "
            f"{np.isfinite(b - a).sum()} "
            f"of {np.isfinite(a).sum()} records; given in {(np.isnan(a) & np.isfinite(b)).sum()} "
            f"of the {np.isnan(a).sum()} without"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", type=Path)
    parser.add_argument("--part", default="test")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    headers = [
        given.folder / f"{m.id}.hea"
        for m in getattr(Run.open(FOLDER / DELINEATOR).parts, given.part)
    ]
    records = list(map(ecgjax.read_record, headers))
    truth = list(map(marked, headers, records))
    print(f"{machine()}; {len(records)} records")

    ecgjax.measure(records[0])  # compiles
    start = time.perf_counter()
    values = [[getattr(m, key) for key in INTERVALS] for m in map(ecgjax.measure, records)]
    seconds = time.perf_counter() - start
    report("ecgjax", [delineate(r.signal, r.fs) for r in records], values, seconds)
    if find_spec("neurokit2"):
        neurokit(records[0])
        start = time.perf_counter()
        theirs = list(map(neurokit, records))
        report("NeuroKit2", theirs, list(map(intervals, theirs)), time.perf_counter() - start)
