"""How the start of a pretraining grows with the archive, on **simulated** records.

    python benchmarks/large_archive.py [COUNT]...

Each archive is one stack of noisy copies of a beat, in two leads of 3 s. A job takes one step and
validates. The first prepares the records, and the second finds them in the cache.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

SETTINGS = ['preprocess.leads=["I","II"]', "train.steps=1"]


def job(folder: Path, name: str) -> str:
    command = [sys.executable, "-m", "ecgjax", "train", "pretrain", "--data", folder / "ecgs"]
    command += ["--fs=100", "--units=mV", "--leads=I,II", "--out", folder / name]
    start, env = time.perf_counter(), os.environ | {"ECGJAX_CACHE": str(folder / "cache")}
    process = subprocess.Popen([*command, *(f"--set={x}" for x in SETTINGS)], env=env)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("the job failed")
    return f"{name} {time.perf_counter() - start:.0f} s and {usage.ru_maxrss / 1e3:,.0f} MB"


if __name__ == "__main__":
    beats = np.exp(-np.square((np.arange(300) % 80 - 40) / 2))[:, None] * [0.8, 1.1]
    for count in map(int, sys.argv[1:] or (25_000, 200_000)):
        with tempfile.TemporaryDirectory() as place:
            (folder := Path(place)).joinpath("ecgs").mkdir()
            stack = np.lib.format.open_memmap(folder / "ecgs/a.npy", "w+", "f4", (count, 300, 2))
            for seed, rows in enumerate(np.array_split(stack, 100)):
                rows[:] = beats + np.random.default_rng(seed).normal(0, 0.02, rows.shape)
            stack.flush()
            del stack, rows
            print(f"{count:,} records: {job(folder, 'first')}, {job(folder, 'second')}", flush=True)
