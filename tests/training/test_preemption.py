"""Kills, signals, damage and full disks, on one host."""

import itertools
import os
import resource
import shutil
import signal
import subprocess
import threading

import jax
import numpy as np
import psutil
import pytest
from helpers import (
    TINY,
    ended,
    exact_result,
    sets,
    snapshot,
    started,
    steps_in,
    stored_arrays,
    wait_until,
)
from kill_and_resume import kill_and_resume

import ecgjax
from ecgjax.data.pipeline._pipeline import Pipeline
from ecgjax.runs._checkpoints import Checkpoints
from ecgjax.runs._forward import Forward
from ecgjax.runs._log import read_log
from ecgjax.runs._run import Run
from ecgjax.runtime._compile_cache import compile_cache
from ecgjax.training._writer import Writer

pytestmark = pytest.mark.slow


@pytest.fixture
def train(simulated, tmp_path):
    """The command that made `runs[0]`, into `tmp_path / "run"`."""
    return ["train", *TINY, "--data", simulated, "--out", tmp_path / "run"]


@pytest.fixture
def at_step_30(runs, tmp_path):
    return shutil.copytree(runs[0], tmp_path / "run", ignore=shutil.ignore_patterns("40"))


def before(patch, owner, method, action):
    original = getattr(owner, method)
    patch.setattr(owner, method, lambda *given: (action(*given), original(*given))[1])


def test_kills_change_no_bit(tmp_path):
    assert kill_and_resume(tmp_path, kills=3, seed=0).total() == 3


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_saves_the_very_step(cli, train, runs, tmp_path, number):
    run, handler = tmp_path / "run", signal.getsignal(number)
    for step in (3, 14):  # before the first validation, and after it
        with pytest.MonkeyPatch.context() as patch:
            before(
                patch,
                Writer,
                "log",
                lambda _, n, *row, at=step: n == at and os.kill(os.getpid(), number),
            )
            result = cli(*train, code=128 + number)
        saved = steps_in(run / "checkpoints/latest")[-1]
        assert saved == step + 2 == read_log(run)[-1]["step"]  # the log runs two steps behind
        assert f"stopped and saved at step {saved}" in result.err
        assert signal.getsignal(number) == handler
    assert "resuming at step 16" in cli(*train, "--set=train.workers=2").err
    assert exact_result(run) == exact_result(runs[0])


@pytest.mark.parametrize("step", [10, 40])  # the first, and the last
def test_a_signal_does_not_wait_for_a_validation(cli, train, runs, tmp_path, step):
    def stop(*_):
        if read_log(tmp_path / "run")[-1]["step"] == step:
            signal.raise_signal(signal.SIGTERM)

    with pytest.MonkeyPatch.context() as patch:
        before(patch, Forward, "__call__", stop)
        assert f"saved at step {step}" in cli(*train, code=143).err
    assert "validation_loss" not in read_log(tmp_path / "run")[-1]
    assert f"resuming at step {step}" in cli(*train).err
    assert exact_result(tmp_path / "run") == exact_result(runs[0])


def test_worker_processes_outlast_a_signal_to_all_and_die_with_the_trainer(train, runs, tmp_path):
    run = tmp_path / "run"
    for number, step, code in ((signal.SIGTERM, 3, 143), (signal.SIGKILL, 22, -9)):
        with started(*train, "--set=train.processes=2", start_new_session=True) as process:
            wait_until(lambda step=step: len(read_log(run)) > step, process)
            assert len(workers := psutil.Process(process.pid).children()) >= 2
            (os.killpg if number == signal.SIGTERM else os.kill)(process.pid, number)
            _, err = ended(process, code)  # which waits until the workers have let go of the pipes
        assert "Traceback" not in err
        assert "2 process(es) for input" in err
        assert not [w for w in psutil.wait_procs(workers, 5)[1] if w.status() != "zombie"]
    with started(*train) as process:
        ended(process)
    assert exact_result(run) == exact_result(runs[0])
    assert 0 <= read_log(run)[-1]["input_wait"] < 1


def test_training_goes_on_while_a_checkpoint_is_written(cli, train, runs, tmp_path, monkeypatch):
    went_on, waits = threading.Event(), []
    before(monkeypatch, Writer, "log", lambda _, step, *row: step == 15 and went_on.set())
    before(monkeypatch, Checkpoints, "save", lambda *_: waits.append(went_on.wait(60)))
    cli(*train)
    assert set(waits) == {True}
    assert exact_result(tmp_path / "run") == exact_result(runs[0])


def largest_file(folder):
    return max(filter(os.path.isfile, folder.rglob("*")), key=lambda path: path.stat().st_size)


@pytest.mark.parametrize(
    "damage",
    [
        lambda folder: shutil.rmtree(folder / "arrays"),
        lambda folder: os.truncate(largest_file(folder / "arrays"), 100),
        lambda folder: (folder / "info.json").write_text("{"),
        lambda folder: (folder / "info.json").write_text(
            (folder / "info.json").read_text().replace('"stale": ', '"stale": "x", "was": ')
        ),
    ],
)
def test_a_damaged_latest_checkpoint_falls_back(cli, train, runs, tmp_path, damage):
    run = shutil.copytree(runs[0], tmp_path / "run")
    damage(run / "checkpoints/latest/40")
    warning = next(line for line in cli(*train).err.splitlines() if "damaged checkpoint" in line)
    assert warning.startswith("warning:")
    assert warning.endswith("going back to step 30")
    assert exact_result(run) == exact_result(runs[0])


def test_a_checkpoint_that_cannot_be_written_loses_nothing(cli, train, runs, at_step_30):
    kept = snapshot(at_step_30 / "checkpoints")
    limit = 2**15  # enough for every file but a checkpoint's arrays
    with started(*train) as process:
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (limit, limit))
        _, err = ended(process, 2)
    assert "cannot be written (File too large)" in err.splitlines()[-1]
    assert "Traceback" not in err
    assert snapshot(at_step_30 / "checkpoints").items() >= kept.items()
    assert "resuming at step 30" in cli(*train).err
    assert exact_result(at_step_30) == exact_result(runs[0])


@pytest.mark.parametrize("step", [21, 27])  # during a save, and between two
def test_a_full_disk_loses_nothing(cli, train, runs, tmp_path, step):
    run = tmp_path / "run"
    run.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", run]).returncode:
        pytest.skip("mounting a small disk needs root")

    def fill(_, logged, *row):
        if logged == step:
            with pytest.raises(OSError, match="No space"):
                (run / ".filler").write_bytes(bytes(2**23))

    try:
        with pytest.MonkeyPatch.context() as patch:
            before(patch, Writer, "log", fill)
            last_line = cli(*train, code=2).err.splitlines()[-1]
        assert "cannot be written (No space left on device)" in last_line
        assert ecgjax.load(run).classes
        (run / ".filler").unlink()
        assert "resuming at step" in cli(*train).err
        assert exact_result(run) == exact_result(runs[0])
    finally:
        subprocess.run(["umount", "--lazy", run], check=True)


@pytest.mark.parametrize(
    ("spoilt", "message"),
    [("signal", "the loss is not finite at step 14"), ("rate", "the weights are not finite")],
)
def test_nothing_that_is_not_finite_is_saved(cli, train, tmp_path, monkeypatch, spoilt, message):
    batch, steps = Pipeline._finished, itertools.count(1)

    def with_nan(*given):
        batch_made = batch(*given)
        return (
            batch_made | {"signal": batch_made["signal"] * np.nan}
            if next(steps) == 14
            else batch_made
        )

    if spoilt == "signal":
        monkeypatch.setattr(Pipeline, "_finished", with_nan)
    else:  # the last step before a checkpoint, whose own loss is still finite
        rate = "ecgjax.training._job.learning_rate"
        monkeypatch.setattr(rate, lambda _, done, *rest: np.inf if done == 14 else 0.01)
    assert message in cli(*train, "--set=train.checkpoint_every=5", code=2).err.splitlines()[-1]
    assert steps_in(tmp_path / "run/checkpoints/latest") == [5, 10]
    assert all(np.isfinite(array).all() for array in stored_arrays(tmp_path / "run").values())


def test_a_diverging_run_stops(cli, train, tmp_path):
    assert "not finite" in cli(*train, *sets("optimizer.learning_rate=1e30"), code=2).err
    assert not (tmp_path / "run/checkpoints").exists()


def test_the_compilation_cache_mends_an_entry_that_was_cut_short(tmp_path, monkeypatch, recwarn):
    monkeypatch.setenv("ECGJAX_CACHE", str(tmp_path))
    hits, key = [], "jax_persistent_cache_min_compile_time_secs"

    def listen(event, **_):
        hits.extend([event] if event.endswith("cache_hits") else [])

    def compile_anew():
        with compile_cache():
            assert float(jax.jit(lambda x: 3 * x + 1)(np.float32(2))) == 7
        return len(hits)

    least = jax.config.values[key]
    jax.config.update(key, 0)
    jax.monitoring.register_event_listener(listen)
    try:
        assert [compile_anew(), compile_anew()] == [0, 1]
        (entry,) = (tmp_path / "compiled").iterdir()
        os.truncate(entry, 50)
        assert [compile_anew(), compile_anew()] == [1, 2]
    finally:
        jax.config.update(key, least)
        jax.monitoring.unregister_event_listener(listen)
    assert not recwarn


@pytest.mark.parametrize("is_finished", [False, True])
def test_a_damaged_best_checkpoint_does_not_block_resuming(cli, train, runs, tmp_path, is_finished):
    later = shutil.ignore_patterns(*["40"] * (not is_finished))
    run = shutil.copytree(runs[0], tmp_path / "run", ignore=later)
    for step in (run / "checkpoints/best").iterdir():
        os.truncate(largest_file(step / "arrays"), 100)
    assert "checkpoints/best" in cli(*train).err
    ours, whole = (Run.open(folder) for folder in (run, runs[0]))
    np.testing.assert_equal(ours.latest.arrays(40), whole.latest.arrays(40))
    assert whole.best_step() >= 30  # so that a whole checkpoint still leads to the best weights
    np.testing.assert_equal(ours.best_variables(), whole.best_variables())
