"""Count signal quality findings on a fold of PTB-XL, as it is and with arm electrodes swapped.

python benchmarks/quality.py PTBXL [--fold 10] [--most N]
"""

import argparse
from collections import Counter
from pathlib import Path

import pandas as pd

import ecgjax
from ecgjax.measurement._quality import examine

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", type=Path)
    parser.add_argument("--fold", type=int, default=10)
    parser.add_argument("--most", type=int)
    given = parser.parse_args()
    table = pd.read_csv(given.folder / "ptbxl_database.csv")
    names, counts = table.filename_lr[table.strat_fold == given.fold][: given.most], Counter()
    for record in (ecgjax.read_record(given.folder / name) for name in names):
        counts.update(f.kind for f in examine(record).findings)
        signal = record.signal[:, [0, 2, 1, 4, 3, *range(5, 12)]] * [-1, *[1] * 11]
        swapped = examine(ecgjax.Record(signal, record.fs, record.leads))
        counts["found once swapped"] += any(f.kind == "arms_swapped" for f in swapped.findings)
    print(
        f"{len(names)} records:",
        {kind: f"{count / len(names):.2%}" for kind, count in counts.items()},
    )
