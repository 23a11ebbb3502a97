"""`predict --json` and `measure` on many PTB-XL records, and the start of `predict` on one file.

    python benchmarks/archive.py PTBXL [OTHER_CHECKOUT]

With another checkout, both are timed in turn, and their values compared. The memory is the largest
process's, for 1,000 and for 3,000 records.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import machine

RECORDS = sorted(Path(sys.argv[1]).glob("records100/*/*.hea"))
CHECKOUTS = [Path(__file__).parents[1], *map(Path, sys.argv[2:])]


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


if __name__ == "__main__":
    print(machine())
    results: dict[str, list] = {"predict": [], "measure": []}
    for checkout in CHECKOUTS:
        with tempfile.TemporaryDirectory() as cache:
            starts = [timed(checkout, cache, "predict", RECORDS[0])[0] for _ in range(3)]
            print(checkout, "\n  one file, thrice:", *(f"{x:.1f} s" for x in starts), flush=True)
            for command, rows in results.items():
                timed(checkout, cache, command, *RECORDS[:160])  # to compile
                for count in (1000, 3000) if checkout == CHECKOUTS[0] else (1000,):
                    seconds, memory, printed = timed(checkout, cache, command, *RECORDS[:count])
                    print(f"  {command} {count}: {seconds:.1f} s, {memory:.0f} MB", flush=True)
                rows.append(list(map(numbers, printed[:1000])))
    for command, (ours, *others) in results.items():
        for theirs in others:
            same = sum(
                a.keys() == b.keys() and all(abs(a[key] - b[key]) < 1e-4 for key in a)
                for a, b in zip(ours, theirs, strict=True)
            )
            print(f"{command}: {same} of 1,000 records have the same values, to 1e-4")
