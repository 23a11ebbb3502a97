"""Score the episodes VF, VT and asystole of `Analyzer` by duration, on patients unseen in training.

    python benchmarks/ventricular.py FOLDER RUNS [--folds 3] [--only FOLD]...

FOLDER holds vfdb, cudb, mitdb, svdb and nstdb. The shipped detector learnt from all of VFDB and
CUDB, so this cross-validates: it trains one detector for each fold into RUNS, or reuses it. Time
that VFDB marks as noise is left out. CUDB does not mark VT, so its VT counts as another rhythm.
"""

import argparse
from collections import Counter
from pathlib import Path

import numpy as np
from folds import card_without

import ecgjax
from ecgjax.config._recipes import load_card
from ecgjax.io._annotations import read_annotations
from ecgjax.measurement import _ventricular

CARD = load_card("ventricular")
KINDS = {note: name for name, notes in CARD.classes.items() for note in notes}
KINDS |= {"(NOISE": "noise", "(ASYS": "asystole"}
TICK_S = 0.1


def true_kinds(header: Path, times_s: np.ndarray, fs: float) -> np.ndarray:
    marks = read_annotations(header, "atr")
    changes = np.flatnonzero(np.isin(marks.symbols, [*"+[]"]))
    notes = (marks.notes[i] if marks.symbols[i] == "+" else marks.symbols[i] for i in changes)
    kinds = np.array(["other", *(KINDS.get(note, "other") for note in notes)])
    return kinds[np.searchsorted(marks.samples[changes], times_s * fs, "right")]


def counted(header: Path) -> Counter:
    """The seconds by (true kind, called kind), and the beats by (true kind, label)."""
    record = ecgjax.read_record(header)
    analyzer = ecgjax.Analyzer(record.fs, record.leads)
    beats = analyzer.feed(record.signal) + analyzer.finish()
    times_s = np.arange(0, record.duration_s, TICK_S)
    called = np.full(len(times_s), "other", object)
    for episode in (e for e in analyzer.episodes if e.kind in ("VF", "VT", "asystole")):
        called[(times_s >= episode.start_s) & (times_s < episode.end_s)] = episode.kind
    pairs = Counter(zip(true_kinds(header, times_s, record.fs), called, strict=True))
    at_beats = true_kinds(header, np.array([beat.time_s for beat in beats]), record.fs)
    labels = Counter(zip(at_beats, (beat.label for beat in beats), strict=True))
    return Counter({pair: n * TICK_S for pair, n in pairs.items()}) + labels


def report(records: list[Counter]) -> None:
    rng, calls, labels = np.random.default_rng(0), ["VF", "VT", "asystole", "other"], [*"NSVFP"]
    for title, true, hits, among in (
        ("VF called VF", ["VF"], ["VF"], calls),
        ("VF called VF or VT", ["VF"], ["VF", "VT"], calls),
        ("other rhythms, VT apart, called VF", ["other", "asystole"], ["VF"], calls),
        ("other rhythms, with VT, called VF", ["other", "asystole", "VT"], ["VF"], calls),
        ("other rhythms called VT", ["other", "asystole"], ["VT"], calls),
        ("VT called VT or VF", ["VT"], ["VT", "VF"], calls),
        ("VT called VT", ["VT"], ["VT"], calls),
        ("asystole called so", ["asystole"], ["asystole"], calls),
        ("beats in VT called N", ["VT"], ["N"], labels),
        ("beats in VF called N", ["VF"], ["N"], labels),
    ):
        part, whole = (
            np.array([sum(record[t, c] for t in true for c in each) for record in records])
            for each in (hits, among)
        )
        draws = rng.multinomial(len(records), [1 / len(records)] * len(records), 2000)
        low, high = np.percentile(draws @ part / np.maximum(draws @ whole, 1e-9), [2.5, 97.5])
        share = part.sum() / max(whole.sum(), 1e-9)
        print(f"{title}: {share:.2%} ({low:.1%}-{high:.1%}) of {whole.sum():,.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", type=Path)
    parser.add_argument("runs", type=Path)
    parser.add_argument("--folds", type=int, default=3)
    parser.add_argument("--only", type=int, action="append")
    given = parser.parse_args()
    headers = [h for name in ("vfdb", "cudb") for h in sorted(given.folder.glob(f"{name}/*.hea"))]
    data, counts = [given.folder / name for name in ("vfdb", "cudb", "mitdb", "svdb", "nstdb")], []
    for fold in given.only or range(given.folds):
        held, run = headers[fold :: given.folds], given.runs.resolve() / f"vf{fold}"
        if not (run / "checkpoints").exists():
            card = card_without("ventricular", [h.stem for h in held], [], run.with_suffix(".toml"))
            ecgjax.train("holter_ventricular", data, run, {"data.card": str(card)})
        _ventricular.VENTRICULAR = str(run)
        for header in held:
            counts.append(counted(header))
            print(header.stem, {f"{a}>{b}": round(n) for (a, b), n in sorted(counts[-1].items())})
    report(counts)
