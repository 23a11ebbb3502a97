"""`Analyzer` from end to end against annotations. Missed and false beats count as errors.

python benchmarks/analyze.py MITDB [--split DS1|DS2|all] [--fs HZ] [--channel N] [--run RUN]
"""

import argparse
from collections import Counter
from pathlib import Path

import numpy as np
from annotated import annotated, matches

from ecgjax import Analyzer
from ecgjax.signal._filters import resample

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", type=Path)
    parser.add_argument("--split", default="DS2")
    parser.add_argument("--fs", type=float, help="resample to this rate first")
    parser.add_argument("--channel", type=int, help="take this one alone, counted from 0")
    parser.add_argument("--run")
    given = parser.parse_args()

    pairs: Counter[tuple[str | None, str | None]] = Counter()  # (true, found)
    for record, samples, classes in annotated(given.folder, given.split):
        fs, columns = given.fs or record.fs, slice(None)
        if given.channel is not None:
            columns = slice(given.channel, given.channel + 1)
        analyzer = Analyzer(fs, record.leads[columns], given.run)
        beats = (
            analyzer.feed(resample(record.signal[:, columns], record.fs, fs)) + analyzer.finish()
        )
        found = np.rint([beat.time_s * record.fs for beat in beats]).astype(int)
        paired = matches(samples, found, record.fs)
        pairs.update(
            zip(classes, (beats[i].label if i >= 0 else None for i in paired), strict=True)
        )
        pairs.update((None, beats[i].label) for i in set(range(len(beats))) - set(paired))

    for name, own in {"R peaks": "NSVFQ", "N": "N", "S": "S", "V": "V", "F": "F"}.items():
        true = sum(n for (actual, _), n in pairs.items() if actual in set(own))
        called = sum(n for (_, label), n in pairs.items() if label in set(own))
        hits = sum(n for pair, n in pairs.items() if set(pair) <= set(own))
        print(
            f"{name:8}{true:7} beats  Se {hits / max(true, 1):7.2%}  "
            f"PPV {hits / max(called, 1):7.2%}  F1 {2 * hits / max(true + called, 1):.3f}"
        )
