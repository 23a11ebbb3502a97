import csv
import json
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import jax
import numpy as np
import scipy.io
from orbax.checkpoint import v1 as orbax

from ecgjax.data.pipeline._pipeline import Pipeline
from ecgjax.runs._log import read_log

ROOT = Path(__file__).parents[1]
LEADS = ("I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6")
CPSC = ("Normal", "AF", "I-AVB", "LBBB", "RBBB", "PAC", "PVC", "STD", "STE")
TINY = [
    "demo",
    "--set=model.widths=[8,8]",
    "--set=model.meta_features=2",
    "--set=model.conv=direct",  # which compiles fastest
    "--set=train.batch_size=8",
    "--set=train.steps=40",
    "--set=train.eval_every=10",
]
# The result does not depend on these, and the tests spend most of their time compiling.
quick_jit = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def counts(seed=0, samples=1000, leads=12):
    return np.random.default_rng(seed).integers(-900, 900, (samples, leads), dtype=np.int16)


def write_challenge(
    folder, name, samples, *, leads=LEADS, gain="1000/mV", first_line=None, comments=(), mat="4"
):
    """A record as the Challenges publish them: a header and a MATLAB file."""
    folder.mkdir(parents=True, exist_ok=True)
    scipy.io.savemat(folder / f"{name}.mat", {"val": samples.T}, format=mat)
    lines = [first_line or f"{name} {len(leads)} 500 {len(samples)}"]
    lines += [f"{name}.mat 16+24 {gain} 16 0 0 0 0 {lead}" for lead in leads]
    (folder / f"{name}.hea").write_text("\n".join([*lines, *comments]) + "\n")
    return folder / f"{name}.hea"


def write_cpsc(folder, name, millivolts, age=74.0, sex="Male"):
    folder.mkdir(parents=True, exist_ok=True)
    struct = {"sex": sex, "age": age, "data": millivolts.T}
    scipy.io.savemat(folder / f"{name}.mat", {"ECG": struct})
    return folder / f"{name}.mat"


def read_json(path):
    return json.loads(path.read_text())


def read_csv(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def probabilities(folder):
    return np.array([[float(row[c]) for c in CPSC] for row in read_csv(folder / "predictions.csv")])


def snapshot(folder):
    """Every file's bytes, to show that nothing was touched."""
    return {path: path.read_bytes() for path in folder.rglob("[!.]*") if path.is_file()}


def sets(*settings):
    return [f"--set={setting}" for setting in settings]


def steps_in(folder):
    found = (path for path in folder.glob("*") if path.name.isdecimal())
    return sorted(int(path.name) for path in found if not path.with_suffix(".partial").exists())


def stored_arrays(run, kind="latest"):
    """The newest checkpoint, read by Orbax itself."""
    folder = run / "checkpoints" / kind
    return orbax.load(folder / str(steps_in(folder)[-1]) / "arrays")


def exact_result(run):
    """All that a training leaves behind, to be compared bit for bit."""
    arrays = stored_arrays(run) | {f"best.{k}": v for k, v in stored_arrays(run, "best").items()}
    return {name: a.tobytes() for name, a in arrays.items()}, log_of(run)


def log_of(run):
    """Without its one timing."""
    return [{k: v for k, v in row.items() if k != "input_wait"} for row in read_log(run)]


def batches_of(examples, config, first, last, *share, processes=0):
    with Pipeline(examples, config, *share).between(first, last, processes) as stream:
        return list(stream)


def assert_same_weights(ours, theirs, atol):
    names = [name for name in theirs if name.startswith("variables.")]
    assert names
    for name in names:
        np.testing.assert_allclose(ours[name], theirs[name], atol=atol, rtol=0, err_msg=name)


@contextmanager
def started(*arguments, devices=2, env=None, **options):
    """The command in a process of its own, which does not outlive the block."""
    command = [sys.executable, "-c", "from ecgjax.cli._main import main; main()", *arguments]
    with subprocess.Popen(
        list(map(str, command)),
        env={**os.environ, "JAX_NUM_CPU_DEVICES": str(devices), **(env or {})},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def ended(process, code=0):
    """Its stdout and stderr. The limit only keeps a hang from blocking the other tests."""
    out, err = process.communicate(timeout=150)
    assert process.returncode == code if code is not None else process.returncode, err
    return out, err


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def two_hosts(*arguments, second=()):
    """Two processes of two devices each, on loopback. The latter also gets `second`."""
    flags = f"--coordinator=127.0.0.1:{free_port()}", "--num-processes=2"
    with ExitStack() as stack:
        yield [
            stack.enter_context(started(*arguments, *flags, f"--process-id={index}", *more))
            for index, more in enumerate(((), second))
        ]


def wait_until(condition, process):
    deadline = time.monotonic() + 150
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.002)
