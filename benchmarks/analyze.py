"""Score `Analyzer` end to end against annotations. Missed and false beats count as errors.

    python benchmarks/analyze.py FOLDER [--part test|validation] [--only ROW]... [--folds RUNS]

FOLDER holds mitdb, svdb and nstdb. Noise is added as in the Noise Stress Test: after five clean
minutes, two noisy and two clean ones take turns, and each lead's level follows its QRS. The test
split gets the last third of the noise, which no model has seen.

`--folds` cross-validates the beat classifier over all SVDB records in their place. The shipped one
is the first fold's, and those of the other three are trained into RUNS, or reused.
"""

import argparse
from collections import Counter
from collections.abc import Callable, Collection
from pathlib import Path

import numpy as np
from folds import card_without

from ecgjax import Analyzer, read_record, train
from ecgjax.config._recipes import load_card
from ecgjax.holter._episodes import CRITICAL
from ecgjax.io._annotations import BEAT_SYMBOLS, read_annotations
from ecgjax.metrics._ec57 import ec57_counts, ec57_scores, match_beats
from ecgjax.signal import resample
from ecgjax.signal._beats import cut_beats

CARD = load_card("holter")
CLASSES = {symbol: name for name, more in CARD.classes.items() for symbol in (name, *more)}
Change = Callable[
    [np.ndarray, float, np.ndarray], np.ndarray
]  # of a signal, its rate and its N beats


def noise_of(name: str) -> np.ndarray:
    signal = read_record(given.folder / "nstdb" / name).signal
    return np.array_split(signal, 3)[2 if given.part == "test" else 1]


def stressed(snr_db: float) -> Change:
    def change(signal: np.ndarray, fs: float, normal: np.ndarray) -> np.ndarray:
        noise = resample(noise_of("em"), 360, fs)
        seconds = noise[: len(noise) // round(fs) * round(fs)].reshape(-1, round(fs), 2)
        rms = np.median(seconds.std(axis=1), axis=0)
        swing = np.median(
            np.ptp(cut_beats(signal, normal[:300], round(fs / 20), round(fs / 10)), axis=1), axis=0
        )
        time_s = np.arange(len(signal)) / fs
        is_on = (time_s >= 300) & ((time_s - 300) % 240 < 120)
        noise = np.pad(noise, ((0, len(signal)), (0, 0)), "symmetric")[is_on.cumsum()]  # no step
        return signal + noise * swing / 8**0.5 / 10 ** (snr_db / 20) / rms

    return change


def fold_runs() -> dict[str, str | None]:
    """For each SVDB record, a classifier that has neither trained nor validated on it."""
    tested = [name for name in CARD.parts["test"] if name > "8"]
    rest = sorted(n for part in ("train", "validation") for n in CARD.parts[part] if n > "8")
    runs = dict.fromkeys(tested, given.run)
    data = [given.folder / name for name in ("mitdb", "svdb", "nstdb")]
    for fold in (1, 2, 3):
        held, run = rest[fold - 1 :: 3], given.folds.resolve() / f"b{fold}"
        if not (run / "checkpoints").exists():
            card = card_without("holter", held, tested, run.with_suffix(".toml"))
            keys, first = {"data.card": str(card)}, run.with_name(f"b{fold}_first")
            train("holter_beats", data, first, keys)
            train("holter_beats_tuning", data, run, keys | {"train.init_from": str(first)})
        runs |= dict.fromkeys(held, str(run))
    return runs


def score(title: str, names: Collection[str], change: Change = lambda signal, *_: signal) -> None:
    critical: Counter[str] = Counter()
    pairs, strict, af, noise = Counter(), Counter(), np.zeros((2, 2)), []
    for header in (given.folder / ("svdb" if n > "8" else "mitdb") / f"{n}.hea" for n in names):
        record, marks = read_record(header), read_annotations(header, "atr")
        times_s, is_beat = marks.samples / record.fs, np.isin(marks.symbols, list(BEAT_SYMBOLS))
        true = np.array([CLASSES.get(symbol, "Q") for symbol in marks.symbols[is_beat]])
        signal = change(record.signal, record.fs, marks.samples[is_beat][np.isin(true, ["N", "P"])])
        run = names[header.stem] if isinstance(names, dict) else given.run
        analyzer = Analyzer(record.fs, record.leads[: signal.shape[1]], run)
        beats = analyzer.feed(signal) + analyzer.finish()
        found_s, labels = (
            np.array([b.time_s for b in beats]),
            np.array([*(b.label for b in beats), ""]),
        )
        paired = match_beats(times_s[is_beat], found_s)
        pairs.update(zip(true, labels[paired], strict=True))
        pairs.update(("", label) for label in np.delete(labels[:-1], paired[paired >= 0]))
        strict += ec57_counts(times_s, marks.symbols, found_s, labels[:-1])
        noise.append(
            sum(g.end - g.start for g in analyzer.gaps if g.cause == "noise") / len(signal)
        )

        clock, changes = np.arange(int(record.duration_s)), marks.symbols == "+"
        rhythm = np.array(["", *np.array(marks.notes)[changes]])[
            np.searchsorted(times_s[changes], clock, "right")
        ]
        called = np.zeros(len(clock), int)
        for episode in (e for e in analyzer.episodes if e.kind == "AF"):
            called[round(episode.start_s) : round(episode.end_s)] = 1
        for e in (e for e in analyzer.episodes if e.kind in CRITICAL):
            near = (times_s > e.start_s) & (times_s < e.end_s) & is_beat
            is_true = np.isin(marks.symbols[near], ["V", "F"]).sum() >= near.sum() / 2
            critical[f"{'true' if is_true else 'false'} {e.kind}"] += 1
        np.add.at(af, ((rhythm == "(AFIB").astype(int), called), rhythm != "(AFL")

    print(f"{title}: {len(names)} records, {np.mean(noise):.2%} marked as noise")
    print(f"  episodes of VF, VT and asystole: {dict(critical)}")
    for name, kinds in {"beats": {*"NSVFPQ"}, "S": {"S"}, "V": {"V"}, "P": {"P"}}.items():
        count, called = (sum(n for pair, n in pairs.items() if pair[i] in kinds) for i in (0, 1))
        hits = sum(n for pair, n in pairs.items() if {*pair} <= kinds)
        print(
            f"  {name:6}{count:7} true {called:7} called  Se {hits / max(count, 1):.4f}  "
            f"precision {hits / max(called, 1):.4f}  F1 {2 * hits / max(count + called, 1):.3f}"
        )
    print(
        "  EC57:",
        *(
            f"{k} {v['sensitivity'] or 0:.4f}/{v['precision'] or 0:.4f}"
            for k, v in ec57_scores(strict).items()
        ),
    )
    print(
        f"  paced beats called V: {pairs['P', 'V']}; AF: Se "
        f"{af[1, 1] / max(af[1].sum(), 1):.3f}, precision {af[1, 1] / max(af[:, 1].sum(), 1):.3f}",
        flush=True,
    )


def pure_noise() -> None:
    for name in ("em", "ma", "bw"):
        for leads in (2, 1):
            analyzer = Analyzer(360, ["a", "b"][:leads], given.run)
            beats = analyzer.feed(noise_of(name)[:216_000, :leads]) + analyzer.finish()
            print(
                f"ten minutes of {name}, {leads} lead(s): {len(beats)} beats, "
                f"episodes {dict(Counter(episode.kind for episode in analyzer.episodes))}"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", type=Path)
    parser.add_argument("--part", default="test", choices=("test", "validation"))
    parser.add_argument("--only", action="append")
    parser.add_argument("--run")
    parser.add_argument("--folds", type=Path)
    given = parser.parse_args()
    part, is_test = list(CARD.parts[given.part]), given.part == "test"
    mitdb, stress = load_card("mitdb").parts[given.part], ["118", "119"] if is_test else part
    rows = {
        "noise": pure_noise,
        "clean": lambda: score("DS2" if is_test else "MIT-BIH", mitdb),
        "one": lambda: score("its first lead", mitdb, lambda signal, *_: signal[:, :1]),
        "svdb": lambda: score("SVDB", [name for name in part if name > "8"]),
        "paced": lambda: score("paced", ["217"] * is_test),
        "6": lambda: score("6 dB", stress, stressed(6)),
        "0": lambda: score("0 dB", stress, stressed(0)),
        "-6": lambda: score("-6 dB", stress, stressed(-6)),
        "ds2": lambda: score("DS2 at 0 dB", mitdb, stressed(0)),
    }
    if given.folds:
        rows = {"folds": lambda: score("SVDB, cross-validated", fold_runs())}
    for row in given.only or rows:
        rows[row]()
