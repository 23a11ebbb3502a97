"""The share of a real training's steps that is spent waiting for input.

python benchmarks/waiting.py RECIPE --data PATH [--set key=value]...
"""

import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing

from timing import machine

from ecgjax.cli._main import run
from ecgjax.data._batches import Batch, TrainingBatches

STEPS, SKIPPED = 400, 2  # the first step compiles, which lets the input run ahead

between, moments = TrainingBatches.between, []


def timed(batches: TrainingBatches, first_step: int, last_step: int) -> Iterator[Batch]:
    with closing(between(batches, first_step, last_step)) as stream:
        for _ in range(first_step, last_step):
            asked, batch = time.perf_counter(), next(stream)
            moments.append((asked, time.perf_counter()))
            yield batch


if __name__ == "__main__":
    TrainingBatches.between = timed
    with tempfile.TemporaryDirectory() as folder:
        unbroken = [f"--set=train.steps={STEPS}", f"--set=train.eval_every={STEPS}"]
        if code := run(["train", *sys.argv[1:], *unbroken, f"--out={folder}/run"]):
            raise SystemExit(code)
    waited = sum(got - asked for asked, got in moments[SKIPPED:])
    total = moments[-1][1] - moments[SKIPPED][0]
    print(f"{machine()}: {waited:.2f} s of {total:.1f} s waiting, {waited / total:.1%}")
