"""Train the MLP that detects AF from RR intervals, put it in the package, and score it.

    python scripts/train_af.py FOLDER

FOLDER holds afdb, cinc2017, mitdb and svdb. The test set is every third record of afdb, and the
test split of the card `holter`. Flutter is left out of training and scores, as in EC57. Every sixth
record of afdb, from the first, is for choosing the thresholds.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import wfdb
from sklearn.neural_network import MLPClassifier

import ecgjax
from ecgjax.config._recipes import load_card
from ecgjax.holter._episodes import EpisodeFinder, Rhythm
from ecgjax.io._annotations import BEAT_SYMBOLS, read_annotations
from ecgjax.measurement._fibrillation import NAME, RR_HISTORY, rr_features
from ecgjax.runs._perceptron import store_perceptron
from ecgjax.signal._context import GROUP
from ecgjax.simulate._rhythms import Origin, random_rhythm

Beats = tuple[np.ndarray, np.ndarray, np.ndarray]  # times, whether each is V, and its rhythm's name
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


def hand_held_records(folder: Path) -> Iterator[Beats]:
    for header in sorted(folder.glob("*.hea")):
        record = ecgjax.read_record(header)
        analyzer = ecgjax.Analyzer(record.fs, record.leads)
        beats = analyzer.feed(record.signal) + analyzer.finish()
        if record.labels != ("~",) and not analyzer.gaps and beats:
            rhythm = np.full(len(beats), "(AFIB" if record.labels == ("A",) else "(N")
            yield (
                np.array([b.time_s for b in beats]),
                np.array([b.label == "V" for b in beats]),
                rhythm,
            )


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


def after_another(intervals: np.ndarray, others: tuple[np.ndarray, ...]) -> np.ndarray:
    """Prefix a fifth of the examples with another's intervals, as real rhythm changes are rare."""
    if rng.random() > 0.2:
        return intervals
    recent = intervals[-rng.integers(14, 50) :]
    return np.concatenate([others[rng.integers(len(others))], recent])[-RR_HISTORY:]


def seconds(beats: Beats) -> np.ndarray:
    """AF's (true, predicted) confusion matrix in seconds, detected as `Analyzer` does."""
    (times, is_v, rhythm), judge, finder = beats, Rhythm({}), EpisodeFinder({})
    rows = [(time, "V" if v else "N", False) for time, v in zip(times.tolist(), is_v, strict=True)]
    for first in range(0, len(rows), GROUP):
        in_af = judge(group := rows[first : first + GROUP])
        for time, label, _ in group:
            finder.add(time, label, in_af, False)
    predicted, counts = np.zeros(len(times), int), np.zeros((2, 2))
    for episode in (e for e in finder.found.values() if e.kind == "AF"):
        predicted[(times > episode.start_s) & (times <= episode.end_s)] = 1
    lengths = np.diff(times, prepend=times[0]) * (rhythm != "(AFL")
    np.add.at(counts, ((rhythm == "(AFIB").astype(int), predicted), lengths)
    return counts


if __name__ == "__main__":
    home, parts = Path(sys.argv[1]), load_card("holter").parts
    long = [annotated(path, "qrs") for path in sorted(home.glob("afdb/*.hea"))]
    holter = {
        p.stem: annotated(p, "atr")
        for db in ("mitdb", "svdb")
        for p in sorted(home.glob(f"{db}/*.hea"))
    }
    sources = [(beats, 19) for index, beats in enumerate(long) if index % 6 in (2, 3, 5)]
    sources += [(holter[name], 5) for name in (*parts["train"], *parts["validation"])]
    sources += [(beats, 3) for beats in hand_held_records(home / "cinc2017")]
    sources += [(beats, 12) for beats in simulated(1500)]
    intervals, truth = zip(*(pair for source in sources for pair in examples(*source)), strict=True)
    features = [rr_features(after_another(rr, intervals)) for rr in intervals]
    model = MLPClassifier((48, 24), alpha=0.03, batch_size=256, max_iter=30, random_state=0)
    store_perceptron(NAME, model.fit(np.array(features, np.float32), truth))

    mitdb = [holter[name] for name in parts["test"] if name < "8"]
    for title, records in (
        ("afdb, validation", long[::6]),
        ("afdb", long[1::3]),
        ("MIT-BIH, at its annotated beats", mitdb),
    ):
        (rejected, false), (missed, hits) = sum(map(seconds, records))
        print(
            f"{title}, {len(records)} records: sensitivity {hits / (hits + missed):.3f}, "
            "specificity "
            f"{rejected / (rejected + false):.3f}, precision {hits / (hits + false):.3f}"
        )
