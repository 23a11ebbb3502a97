"""`predict --json` and `measure` on many PTB-XL records, and the start of `predict` on one file.

    python benchmarks/archive.py PTBXL [OTHER_CHECKOUT]

With another checkout, both take turns, and their values are compared. A time with a range is the
median of several. The memory is the largest process's, for 1,000 and for 3,000 records.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import machine

RECORDS = sorted(Path(sys.argv[1]).glob("records100/*/*.hea"))
CHECKOUTS = [Path(__file__).parents[1], *map(Path, sys.argv[2:])]
ROUNDS = 3


def timed(checkout: Path, cache: str, *arguments: object) -> tuple[float, float, list]:
    """Seconds, the peak memory in MB, and the printed rows."""
    command = [sys.executable, "-m", "ecgjax", *map(str, arguments), "--json"]
    with tempfile.TemporaryFile() as out:
        options = {"env": os.environ | {"ECGJAX_CACHE": cache}, "stderr": subprocess.DEVNULL}
        start = time.perf_counter()
        process = subprocess.Popen(command, cwd=checkout, stdout=out, **options)
        usage = os.wait4(process.pid, 0)[2]
        seconds = time.perf_counter() - start
        out.seek(0)
        return seconds, usage.ru_maxrss / 1024, json.load(out)


def numbers(row: dict) -> dict:
    return row.get("probabilities") or {k: x for k, x in row.items() if isinstance(x, float)}


def medians(caches: list[str], *arguments: object) -> list[list]:
    """Print each checkout's median time, as they take turns. Gives their rows."""
    rounds = [
        [timed(*each, *arguments) for each in zip(CHECKOUTS, caches, strict=True)]
        for _ in range(ROUNDS if len(arguments) > 2 else 3 * ROUNDS)
    ]
    for checkout, runs in zip(CHECKOUTS, zip(*rounds, strict=True), strict=True):
        seconds, memory = sorted(run[0] for run in runs), max(run[1] for run in runs)
        print(
            f"{arguments[0]} {len(arguments) - 1}: {statistics.median(seconds):.2f} s "
            f"({seconds[0]:.2f}-{seconds[-1]:.2f}), {memory:.0f} MB, {checkout}",
            flush=True,
        )
    return [list(map(numbers, run[2])) for run in rounds[0]]


if __name__ == "__main__":
    print(machine())
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        caches = [f"{folder}/{number}" for number in range(len(CHECKOUTS))]
        each = list(zip(CHECKOUTS, caches, strict=True))
        print("the first predict:", *(f"{timed(*x, 'predict', RECORDS[0])[0]:.1f} s" for x in each))
        medians(caches, "predict", RECORDS[0])
        for command in ("predict", "measure"):
            for checkout, cache in each:  # to compile
                timed(checkout, cache, command, *RECORDS[:160])
            results[command] = medians(caches, command, *RECORDS[:1000])
            seconds, memory, _ = timed(*each[0], command, *RECORDS[:3000])
            print(f"{command} 3000: {seconds:.1f} s, {memory:.0f} MB", flush=True)
    for command, (ours, *others) in results.items():
        for theirs in others:
            same = sum(
                a.keys() == b.keys() and all(abs(a[key] - b[key]) < 1e-4 for key in a)
                for a, b in zip(ours, theirs, strict=True)
            )
            print(f"{command}: {same} of 1,000 records have the same values, to 1e-4")
