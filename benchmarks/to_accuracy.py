"""Wall time of `ecgjax train` from prepared data, with nothing compiled yet, and the test score.

python benchmarks/to_accuracy.py RECIPE DATA [SEED]...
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


def ecgjax(*arguments: object) -> float:
    start = time.perf_counter()
    subprocess.run(
        [Path(sys.executable).with_name("ecgjax"), *map(str, arguments)],
        env={**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "false"},
        check=True,
        capture_output=True,
    )
    return time.perf_counter() - start


if __name__ == "__main__":
    recipe, data, *seeds = sys.argv[1:]
    print(f"{machine()}; --help: {statistics.median(ecgjax('--help') for _ in range(9)):.2f} s")
    ecgjax("data", "prepare", recipe, "--data", data)
    for seed in seeds or ["0"]:
        with tempfile.TemporaryDirectory() as folder:
            run, out = Path(folder, "run"), Path(folder, "out")
            seconds = ecgjax("train", recipe, "--data", data, "--out", run, f"--set=seed={seed}")
            ecgjax("evaluate", run, "--out", out)
            metrics = json.loads((out / "metrics.json").read_text())
        scores = (f"{name} {metrics[name]:.3f}" for name in ("macro_f1", "macro_auc", "accuracy"))
        print(f"{recipe}, seed {seed}: {seconds:.1f} s;", *scores, metrics["intervals"]["macro_f1"])
