"""CPU time and peak memory of `ecgjax data prepare`, for more and more of PTB-XL. Linux only.

python benchmarks/prepare.py DATA [RECIPE]
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import machine


def prepare(recipe: str, folders: list[Path]) -> tuple[float, float, float]:
    """Seconds on the clock, CPU seconds of all processes, and the largest one's megabytes."""
    flags = [f"--data={folder}" for folder in folders]
    with tempfile.TemporaryDirectory() as cache:
        start = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, "-m", "ecgjax", "data", "prepare", recipe, *flags],
            env={**os.environ, "ECGJAX_CACHE": cache},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        _, status, used = os.wait4(process.pid, 0)
        if status:
            sys.exit("preparing failed")
        return time.perf_counter() - start, used.ru_utime + used.ru_stime, used.ru_maxrss / 1024


if __name__ == "__main__":
    thousands = sorted(Path(sys.argv[1], "records100").iterdir())
    print(machine())
    for count in (2, 8, len(thousands)):
        records = sum(len(list(folder.glob("*.hea"))) for folder in thousands[:count])
        wall, cpu, peak = prepare((*sys.argv[2:], "ptbxl_quick")[0], thousands[:count])
        each = f"{1000 * cpu / records:.2f} CPU-ms each"
        print(f"{records:6} records: {wall:5.1f} s, {each}, {peak:.0f} MB")
