"""Count the standstills that `Analyzer` reports as a pause.

    python benchmarks/standstills.py FOLDER [--part test|validation]

FOLDER holds mitdb and nstdb. **Simulated** standstills of 3 to 30 s are cut into real records, on
three kinds of baseline. Record 232's annotated pauses are real, and are tried from five starts.
"""

import argparse
from collections import Counter
from pathlib import Path

import numpy as np

from ecgjax import Analyzer, read_record
from ecgjax.config._recipes import load_card
from ecgjax.io._annotations import BEAT_SYMBOLS, read_annotations
from ecgjax.signal._filters import fill_gaps

FS = 360
BASELINES = ("15 µV of noise", "recorded wander", "P waves")


def read(name: str) -> tuple[np.ndarray, np.ndarray]:
    header = given.folder / "mitdb" / f"{name}.hea"
    marks = read_annotations(header, "atr")
    return read_record(header).signal, marks.samples[np.isin(marks.symbols, list(BEAT_SYMBOLS))]


def found(signal: np.ndarray, pauses: np.ndarray) -> int:
    """How many of the (first, last beat) pairs are reported, to within 0.3 s."""
    analyzer = Analyzer(FS, ["MLII", "V1"][: signal.shape[1]])
    analyzer.feed(signal), analyzer.finish()
    spans = np.array([(e.start_s, e.end_s) for e in analyzer.episodes if e.kind == "pause"])
    apart = np.abs(spans.reshape(-1, 1, 2) - pauses / FS).max(axis=2)
    return int((apart < 0.3).any(axis=0).sum())


def with_standstill(signal: np.ndarray, beats: np.ndarray, baseline: str) -> tuple[np.ndarray, ...]:
    first = rng.integers(40, len(beats) - 200)
    last = np.searchsorted(beats, beats[first] + rng.uniform(3, 30) * FS)
    start = beats[first] - round(rng.uniform(15, 30) * FS)
    signal, beats = signal[start : beats[last] + 20 * FS].copy(), beats[first : last + 1] - start
    quiet = np.zeros(len(signal), bool)
    quiet[min(beats[0] + FS // 2, beats[1] - FS // 10) : beats[-1] - FS // 10] = True
    for beat in beats[1:-1] if baseline == "P waves" else ():
        signal[beat - FS // 10 : beat + FS // 2] = np.nan
    if baseline != "P waves":
        signal[quiet] = np.nan
    signal = fill_gaps(signal) + rng.normal(0, 0.015, signal.shape) * quiet[:, None]
    if baseline == "recorded wander":
        signal += 0.5 * wander[rng.integers(len(wander) - len(signal)) :][: len(signal)]
    return signal[:, : rng.integers(1, 3)], beats[None, [0, -1]]


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", type=Path)
    parser.add_argument("--part", default="test", choices=("test", "validation", "train"))
    given, rng, hits = parser.parse_args(), np.random.default_rng(0), Counter()
    wander = np.array_split(read_record(given.folder / "nstdb/bw").signal, 3)[2]
    names = load_card("mitdb").parts[given.part]
    for signal, beats in map(read, names):
        for baseline in BASELINES * 3:
            hits[baseline] += found(*with_standstill(signal, beats, baseline))
    for baseline in BASELINES:
        print(f"simulated, on {baseline}: {hits[baseline]} of {3 * len(names)}")
    if "232" in names:
        signal, beats = read("232")
        pauses = np.column_stack([beats[:-1], beats[1:]])[np.diff(beats) >= 2.02 * FS]
        for start in range(0, 13 * FS, 1000):
            inside = pauses[pauses[:, 0] > start + FS] - start
            print(
                f"record 232 from sample {start}: {found(signal[start:], inside)} of {len(inside)}"
            )
