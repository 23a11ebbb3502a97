"""Score the AF detector by duration, on annotated beats of records that training never saw.

python benchmarks/af.py FOLDER [SET ...]

FOLDER holds afdb, mitdb and ltafdb. Make choices on the set `validation` alone. AF is detected as
`Analyzer` does it, and flutter is left out, as in EC57. The intervals are 95 % ones, from a
bootstrap over records, each of which is one patient.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import wfdb

from ecgjax.config._recipes import load_card
from ecgjax.holter._episodes import EpisodeFinder, Rhythm
from ecgjax.io._annotations import BEAT_SYMBOLS, read_annotations
from ecgjax.metrics import bootstrap_interval
from ecgjax.signal._context import GROUP

# For each score, the seconds that are right and wrong, among (TN, FP, FN, TP).
SCORES = {"sensitivity": (3, 2), "specificity": (0, 1), "PPV": (3, 1)}


def record_sets(home: Path) -> dict[str, list[Path]]:
    afdb, mitdb, ltafdb = (sorted(home.glob(f"{db}/*.hea")) for db in ("afdb", "mitdb", "ltafdb"))
    tested = [header for header in mitdb if header.stem in load_card("holter").parts["test"]]
    return {"validation": afdb[::6], "afdb": afdb[1::3], "mitdb": tested, "ltafdb": ltafdb}


def seconds(header: Path) -> np.ndarray:
    """A record's true negative, false positive, false negative and true positive seconds."""
    marks = read_annotations(header, "atr")
    beats = read_annotations(header, "qrs") if header.parent.name == "afdb" else marks
    keep, changes = np.isin(beats.symbols, list(BEAT_SYMBOLS)), marks.symbols == "+"
    names = np.array(["(N", *np.array(marks.notes)[changes]])
    rhythm = names[np.searchsorted(marks.samples[changes], beats.samples[keep], "right")]
    times = beats.samples[keep] / wfdb.rdheader(header.with_suffix("")).fs
    in_af = detected(times, np.where(beats.symbols[keep] == "V", "V", "N"))
    lengths = np.diff(times, prepend=times[0]) * (rhythm != "(AFL")
    return np.bincount(2 * (rhythm == "(AFIB") + in_af, lengths, 4)


def detected(times: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Whether the interval before each beat is in an episode of AF."""
    judge, finder, found = Rhythm({}), EpisodeFinder({}), np.zeros(len(times), bool)
    rows = [(*beat, False) for beat in zip(times.tolist(), labels.tolist(), strict=True)]
    for first in range(0, len(rows), GROUP):
        in_af = judge(group := rows[first : first + GROUP])
        for time_s, label, _ in group:
            finder.add(time_s, label, in_af, False)
    for episode in finder.found.values():
        if episode.kind == "AF":
            found[slice(*np.searchsorted(times, [episode.start_s, episode.end_s], "right"))] = True
    return found


def score(right: int, wrong: int, records: np.ndarray) -> float:
    total = records[:, [right, wrong]].sum()
    return records[:, right].sum() / total if total else np.nan


def summary(records: np.ndarray) -> str:
    hours = records.sum(axis=0) / 3600
    parts = [f"{len(records)} records, {hours.sum():.1f} h of which {hours[2:].sum():.1f} are AF"]
    for name, cells in SCORES.items():
        low, high = bootstrap_interval(metric := partial(score, *cells), records)
        parts.append(f"{name} {metric(records):.3f} ({low:.3f}-{high:.3f})")
    return ", ".join(parts)


if __name__ == "__main__":
    sets = record_sets(Path(sys.argv[1]))
    for title in sys.argv[2:] or sets:
        if not sets.get(title):
            sys.exit(f"no records of {title}; the sets are {', '.join(sets)}")
        print(f"{title}: {summary(np.array(list(map(seconds, sets[title]))))}", flush=True)
