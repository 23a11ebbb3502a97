"""Two processes train from and into an emulated bucket, and are killed again and again.

    unshare --user --map-root-user --net python tests/bucket_job.py --kills 10

It refuses to run where there is any network but loopback.
"""

import argparse
import os
import random
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import requests
from helpers import TINY, ended, exact_result, read_csv, sets, started, two_hosts, wait_until

import ecgjax
from ecgjax.cli._main import run
from ecgjax.runs._checkpoints import Checkpoints
from ecgjax.runtime._storage import children, copy_folder, files_below, location
from ecgjax.simulate._patients import simulate

STEPS_PER_KILL = 10
DATA, RUN = "gs://bucket/db/records", "gs://bucket/runs/lr[0]"


@contextmanager
def emulator():
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "run it under unshare --net"
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    address = "http://127.0.0.1:9023"
    os.environ.update(STORAGE_EMULATOR_HOST=address, NO_GCE_CHECK="true")
    flags = "--host=127.0.0.1", "--port=9023", "--in-memory", "--default-bucket=bucket", "--quiet"
    command = [sys.executable, "-m", "gcp_storage_emulator", "start", *flags]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as server:

        def is_up():
            with suppress(requests.ConnectionError):
                return requests.get(address).ok

        try:
            wait_until(is_up, server)
            yield
        finally:
            server.kill()


def new_disk(scratch):
    """As on a new machine. The prepared data is in the bucket too."""
    folder = tempfile.mkdtemp(dir=scratch)
    os.environ.update(ECGJAX_CACHE="gs://bucket/cache", XDG_CACHE_HOME=folder, TMPDIR=folder)


def upload_records(scratch):
    simulate(scratch / "db/records", 27)
    names = [path.stem for path in sorted(scratch.glob("db/records/*.hea"))]
    ages = "".join(f"{name},{20 + place}\n" for place, name in enumerate(names))
    (scratch / "db/labels.csv").write_text(f"record,age\n{ages}")  # above --data, and yet read
    copy_folder(scratch / "db", location("gs://bucket/db"))


def kill_and_resume(scratch, kills):
    settings = sets(f"train.steps={(kills + 2) * STEPS_PER_KILL}", "train.checkpoint_every=3")
    train, rng = ["train", *TINY, *settings, "--set=train.ema_decay=0.5"], random.Random(0)
    latest, inside_a_save = Checkpoints(location(RUN) / "checkpoints/latest"), 0

    def is_saving():
        return any(path.suffix == ".partial" for path in children(latest.folder))

    def has_saved(step):
        time.sleep(0.05)
        return max(latest.steps(), default=0) >= step

    for index in range(kills):
        new_disk(scratch)
        with two_hosts(*train, "--data", DATA, "--out", RUN) as hosts:
            step = index * STEPS_PER_KILL + rng.randint(1, STEPS_PER_KILL // 2)
            wait_until(lambda step=step: has_saved(step), hosts[0])
            if index % 2 == 0:
                wait_until(is_saving, hosts[0])
            time.sleep(rng.uniform(0, 0.02 + 0.3 * (index % 2)))
            for host in hosts:
                host.kill()
            _, err = ended(hosts[0], -9)
        assert ("resuming at step" in err) == (index > 0), err
        assert "damaged" not in err
        inside_a_save += is_saving()
    for data, out in ((DATA, RUN), (scratch / "db/records", scratch / "unbroken")):
        new_disk(scratch)
        with two_hosts(*train, "--data", data, "--out", out) as hosts:
            for host in hosts:
                assert "damaged" not in ended(host)[1]
    copy_folder(location(RUN), scratch / "killed")
    assert exact_result(scratch / "killed") == exact_result(scratch / "unbroken")
    assert any(name.startswith("tensorboard/") for name in files_below(location(RUN)))
    assert len(children(location("gs://bucket/cache/prepared"))) == 1
    return inside_a_save


def use_from_there(scratch):
    new_disk(scratch)
    with started("evaluate", RUN, "--out", "gs://bucket/result") as process:
        assert "Report: gs://bucket/result/report.html" in ended(process)[0]
    copy_folder(location("gs://bucket/result"), scratch / "result")
    expected = ecgjax.evaluate(scratch / "unbroken").predictions
    found = read_csv(scratch / "result/predictions.csv")
    np.testing.assert_allclose([float(row["AF"]) for row in found], expected["AF"], atol=1e-6)

    rows = sets("train.steps=2", "sweep.factors.seed=[0,1]")
    assert not run(["sweep", *TINY, *rows, "--data", DATA, "--out", "gs://bucket/sweep"])
    assert len(ecgjax.load("gs://bucket/sweep", RUN).members) == 3
    table = "gs://bucket/db/one.csv"
    location(table).write_bytes(f"record,labels\n{found[0]['record']},AF\n".encode())
    assert ecgjax.evaluate(RUN, DATA, reference=table).metrics["n"] == 1

    (location(DATA) / f"{found[0]['record']}.hea").unlink()
    assert found[0]["record"] not in list(ecgjax.evaluate(RUN, DATA).predictions.record)
    for out in ("gs://absent/run", "gs://bucket/db"):
        assert run(["train", *TINY, "--data", DATA, "--out", out]) == 2


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=10)
    kills = parser.parse_args().kills
    with emulator(), tempfile.TemporaryDirectory() as folder:
        upload_records(Path(folder))
        inside = kill_and_resume(Path(folder), kills)
        use_from_there(Path(folder))
    print(f"{kills} kills, {inside} inside a save: state, best weights and log are identical")
