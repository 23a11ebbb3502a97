"""Kill a training at random moments, restart it each time, and compare with an unbroken one.

python tests/kill_and_resume.py --kills 20
"""

import argparse
import os
import random
import signal
import tempfile
import time
from collections import Counter
from pathlib import Path

from helpers import TINY, ended, exact_result, sets, started, wait_until

from ecgjax.runs._log import read_log

STEPS_PER_KILL = 20
# Everything that has state: dropout, Adam, the average, the schedule and early stopping.
RECIPE = TINY + sets(
    *("data.simulate=63", "train.ema_decay=0.5", "train.accumulate=2", "train.patience=1000"),
    *("optimizer.schedule=plateau", "optimizer.decay=0.9", "optimizer.decay_patience=1"),
    *("optimizer.learning_rate=0.1", "train.eval_every=5", "train.checkpoint_every=3"),
)


def kill_once(command, run, moment, step, rng):
    def saving():
        # Those that are being deleted have the suffix too, but are older.
        partial = run.glob(f"checkpoints/{moment.removeprefix('saving ')}/*.partial")
        return any(int(path.stem) >= step for path in partial)

    began = time.time()
    with started(*command) as process:
        if moment == "starting":
            time.sleep(rng.uniform(0, 4))
        else:
            wait_until(lambda: any(row["step"] >= step for row in read_log(run)), process)
            if moment.startswith("saving"):
                late = step + STEPS_PER_KILL // 2  # a new best need not come
                wait_until(lambda: saving() or read_log(run)[-1]["step"] > late, process)
            time.sleep(rng.uniform(0, 0.03))
        process.kill()
        ended(process, -signal.SIGKILL)
    left = [path for path in run.glob("checkpoints/*/*.partial") if path.stat().st_ctime > began]
    return "inside a save" if left else "elsewhere"


def kill_and_resume(folder, kills, seed):
    """Returns where the kills fell."""
    rng, run, places = random.Random(seed), folder / "killed", Counter()
    train = ["train", *RECIPE, f"--set=train.steps={(kills + 2) * STEPS_PER_KILL}", "--out"]
    for index in range(kills):
        moment = ("saving best", "saving latest", "training", "starting")[index % 4]
        step = index * STEPS_PER_KILL + rng.randint(1, STEPS_PER_KILL // 2)
        places[kill_once([*train, run], run, moment, step, rng)] += 1
    for out in (run, folder / "unbroken"):
        with started(*train, out) as process:
            _, err = ended(process)
        assert "damaged" not in err
        assert ("resuming at step" in err) == (out == run)
    assert exact_result(run) == exact_result(folder / "unbroken")
    return places


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["ECGJAX_CACHE"] = str(Path(scratch, "cache"))
        places = kill_and_resume(Path(scratch), arguments.kills, arguments.seed)
    print(f"{arguments.kills} kills, {dict(places)}: state, best weights and log are identical")
