"""Time and peak memory of preparing and evaluating, with ten times the records. Linux only."""

import os
import subprocess
import sys
import tempfile
import time

from timing import machine


def ecgjax(folder: str, command: str) -> str:
    """Run a command. The peak is that of its largest process."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-c", "from ecgjax.cli._main import main; main()", *command.split()],
        cwd=folder,
        env={**os.environ, "ECGJAX_CACHE": f"{folder}/cache"},
        stdout=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"ecgjax {command} failed")
    return f"{time.perf_counter() - start:.0f} s, {usage.ru_maxrss / 1024:.0f} MB"


if __name__ == "__main__":
    print(f"{machine()}; simulated records, prepared at 500 Hz")
    recipe = "demo --set preprocess.fs=500 --set preprocess.slice_length=4096"
    with tempfile.TemporaryDirectory() as scratch:
        ecgjax(scratch, f"train {recipe} --set data.simulate=45 --set train.steps=1 --out run")
        for patients in (500, 5000):
            ecgjax(scratch, f"data simulate --out d{patients} --patients {patients} --seed 1")
            prepared = ecgjax(scratch, f"data prepare {recipe} --data d{patients}")
            evaluated = ecgjax(scratch, f"evaluate run --data d{patients} --out report")
            print(f"{patients} patients: prepare {prepared}; evaluate {evaluated}", flush=True)
