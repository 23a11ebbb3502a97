"""Time ecgjax and PyTorch in turn, from PTB-XL's files to fold 10's scores, with empty caches.

python benchmarks/ptbxl_race.py DATA [SEED]...
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import machine


def python(*arguments: object, cache: str = "") -> str:
    command, env = [sys.executable, *map(str, arguments)], {**os.environ, "ECGJAX_CACHE": cache}
    return subprocess.run(command, env=env, check=True, capture_output=True, text=True).stdout


def ours(data: str, seed: str) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        run, out, cache = (f"{folder}/{name}" for name in ("run", "out", "cache"))
        flags = "--data", data, "--out", run, f"--set=seed={seed}"
        python("-m", "ecgjax", "train", "ptbxl_quick", *flags, cache=cache)
        python("-m", "ecgjax", "evaluate", run, "--out", out, cache=cache)
        metrics = json.loads(Path(out, "metrics.json").read_text())
    return [metrics["macro_auc"], metrics["superclasses"]["macro_auc"]]


def theirs(data: str, seed: str) -> list[float]:
    return json.loads(python(Path(__file__).with_name("ptbxl_torch.py"), data, seed))


def cpu_seconds() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


if __name__ == "__main__":
    print(machine())
    for seed in sys.argv[2:] or ["0"]:
        for name, side in (("ecgjax", ours), ("PyTorch", theirs)):
            start, used = time.perf_counter(), cpu_seconds()
            all_71, wide = side(sys.argv[1], seed)
            print(
                f"{name:8} seed {seed}: {time.perf_counter() - start:.0f} s, "
                f"{cpu_seconds() - used:.0f} CPU-s; all 71 {all_71:.4f}, superclasses {wide:.4f}",
                flush=True,
            )
