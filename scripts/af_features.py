"""Write the examples that the recipe `af_intervals` trains on: features of RR intervals.

    python scripts/af_features.py FOLDER OUT

FOLDER holds afdb, cinc2017, mitdb and svdb. Every third record of afdb and the test split of the
card `holter` are left for benchmarks/af.py. Flutter is left out, as in EC57.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import wfdb

import ecgjax
from ecgjax.config._recipes import load_card
from ecgjax.io._annotations import BEAT_SYMBOLS, read_annotations
from ecgjax.measurement._fibrillation import AF, RR_HISTORY, rr_features
from ecgjax.signal._context import GROUP
from ecgjax.simulate._rhythms import Origin, random_rhythm

Beats = tuple[np.ndarray, np.ndarray, np.ndarray]  # times, whether each is V, and its rhythm's name
AFDB_OF_SIX = {"train": (2, 3, 5), "validation": (0,)}
rng = np.random.default_rng(0)


def annotated(header: Path, suffix: str) -> Beats:
    beats, rhythms = read_annotations(header, suffix), read_annotations(header, "atr")
    keep, changes = np.isin(beats.symbols, list(BEAT_SYMBOLS)), rhythms.symbols == "+"
    names = np.array(["(N", *np.array(rhythms.notes)[changes]])
    rhythm = names[np.searchsorted(rhythms.samples[changes], beats.samples[keep], "right")]
    if header.parent.name == "svdb":  # it names no rhythms, but marks no S in fibrillation
        rhythm = np.where(np.convolve(beats.symbols[keep] == "S", np.ones(21), "same"), "(N", "?")
    return (
        beats.samples[keep] / wfdb.rdheader(header.with_suffix("")).fs,
        beats.symbols[keep] == "V",
        rhythm,
    )


def hand_held_records(folder: Path) -> Iterator[tuple[str, Beats]]:
    for header in sorted(folder.glob("*.hea")):
        record = ecgjax.read_record(header)
        analyzer = ecgjax.Analyzer(record.fs, record.leads)
        beats = analyzer.feed(record.signal) + analyzer.finish()
        if record.labels != ("~",) and not analyzer.gaps and beats:
            rhythm = np.full(len(beats), "(AFIB" if record.labels == ("A",) else "(N")
            times, labels = np.array([b.time_s for b in beats]), np.array([b.label for b in beats])
            yield header.stem, (times, labels == "V", rhythm)


def simulated(count: int) -> Iterator[Beats]:
    for intervals, origins in (random_rhythm(96, rng) for _ in range(count)):
        if Origin.FIBRILLATION not in origins:
            yield (
                intervals.cumsum(),
                np.array([o is Origin.VENTRICULAR for o in origins]),
                np.full(96, "(N"),
            )


def examples(beats: Beats, step: int) -> Iterator[tuple[np.ndarray, bool]]:
    """(RR intervals, is AF) pairs, with label errors, jitter, rescaling and short records."""
    times, is_v, rhythm = beats
    is_v = (is_v & (rng.random(len(times)) < 0.92)) | (rng.random(len(times)) < 0.003)
    for end in range(GROUP + rng.integers(step), len(times) + 1, step):
        start = max(end - (RR_HISTORY + 1 if rng.random() < 0.85 else rng.integers(8, 40)), 0)
        t_s = times[start:end] * np.exp(rng.normal(0, 0.1))
        intervals = np.diff(t_s + rng.normal(0, rng.uniform(0, 0.007), len(t_s)))
        lost = rng.random(len(t_s)) < rng.uniform(0, 0.25) * (rng.random() < 0.3)  # afdb marks no V
        intervals[lost[1:] | lost[:-1]] = np.nan
        intervals[is_v[start : end - 1] | is_v[start + 1 : end]] = np.nan
        if (name := rhythm[end - GROUP // 2]) not in ("(AFL", "?"):
            yield intervals, name == "(AFIB"


def after_another(intervals: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
    """Prefix a fifth of the examples with another's intervals, as real rhythm changes are rare."""
    if rng.random() > 0.2:
        return intervals
    recent = intervals[-rng.integers(14, 50) :]
    return np.concatenate([others[rng.integers(len(others))], recent])[-RR_HISTORY:]


def sources(home: Path, split: str) -> Iterator[tuple[str, Beats, int]]:
    """Each record's name and beats, and the number of beats from one example to the next."""
    for index, header in enumerate(sorted(home.glob("afdb/*.hea"))):
        if index % 6 in AFDB_OF_SIX[split]:
            yield f"afdb_{header.stem}", annotated(header, "qrs"), 19
    names = load_card("holter").parts[split]
    for header in sorted([*home.glob("mitdb/*.hea"), *home.glob("svdb/*.hea")]):
        if header.stem in names:
            yield f"{header.parent.name}_{header.stem}", annotated(header, "atr"), 5
    if split == "train":
        yield from (
            (f"cinc2017_{n}", beats, 3) for n, beats in hand_held_records(home / "cinc2017")
        )
        yield from ((f"simulated_{n}", beats, 12) for n, beats in enumerate(simulated(1500)))


def write(home: Path, out: Path) -> None:
    out.mkdir(parents=True)
    table = ["record,split"]
    for split in AFDB_OF_SIX:
        records = {name: list(examples(beats, step)) for name, beats, step in sources(home, split)}
        others = [intervals for pairs in records.values() for intervals, _ in pairs]
        for name, pairs in records.items():
            if pairs:
                rows = np.array([rr_features(after_another(rr, others)) for rr, _ in pairs], "f")
                is_af = np.array([is_af for _, is_af in pairs])
                np.savez(out / f"{name}.npz", **{AF: rows[is_af], "other": rows[~is_af]})
                table.append(f"{name},{split}")
    (out / "labels.csv").write_text("\n".join(table) + "\n")


if __name__ == "__main__":
    write(*map(Path, sys.argv[1:]))
