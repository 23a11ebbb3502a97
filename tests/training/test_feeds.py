"""Records on the device, several steps in a dispatch, and trials side by side."""

import os
import re
import shutil
import signal

import numpy as np
import pytest
from helpers import (
    TINY,
    assert_same_weights,
    ended,
    exact_result,
    log_of,
    read_csv,
    sets,
    started,
    steps_in,
    stored_arrays,
    two_hosts,
    wait_until,
)

import ecgjax
from ecgjax.config._recipes import load_recipe
from ecgjax.training import _devices, _loop

pytestmark = pytest.mark.slow

SETTINGS = {
    "model": {"widths": [8, 8], "conv": "direct"},
    "optimizer": {"name": "sgd", "learning_rate": 0.02},
    "train": {"batch_size": 8, "steps": 13, "eval_every": 6, "checkpoint_every": 4},
    "augment.mixup": 0.3,
}
FLAGS = sets(
    "model.widths=[8,8]", "model.conv=direct", "optimizer.name=sgd", "optimizer.learning_rate=0.02",
    "train.batch_size=8", "train.steps=13", "train.eval_every=6", "augment.mixup=0.3",
)  # fmt: skip
RESIDENT = {"train.data_on_device": True, "train.steps_per_dispatch": 5}


@pytest.fixture(scope="module")
def by_the_host(simulated, tmp_path_factory):
    return ecgjax.train("demo", simulated, tmp_path_factory.mktemp("host"), set=SETTINGS).folder


def assert_same_run(ours, theirs, rounding=2e-4):
    assert_same_weights(stored_arrays(ours), stored_arrays(theirs), rounding)
    for row, expected in zip(log_of(ours), log_of(theirs), strict=True):
        assert (row["step"], row.get("learning_rate")) == (
            expected["step"],
            expected.get("learning_rate"),
        )
        assert row.get("loss") == pytest.approx(expected.get("loss"), abs=rounding)


def stop_at(step):
    return [lambda at, _: os.kill(os.getpid(), signal.SIGINT) if at == step else None]


def test_resident_data_resume_bit_for_bit_and_on_another_machine(
    by_the_host, simulated, tmp_path, capfd
):
    def train(name, *callbacks, **more):
        ecgjax.train("demo", simulated, tmp_path / name, set=SETTINGS | more, callbacks=callbacks)

    train("whole", **RESIDENT)
    assert re.search(r"stay on each device \(\d MiB\); 5 step", capfd.readouterr().err)
    assert_same_run(tmp_path / "whole", by_the_host)
    for name, later in (("here", RESIDENT), ("elsewhere", {})):
        with pytest.raises(KeyboardInterrupt):
            train(name, *stop_at(3), **RESIDENT)
        assert steps_in(tmp_path / name / "checkpoints/latest")[-1] == 4
        train(name, **later)
    assert exact_result(tmp_path / "here") == exact_result(tmp_path / "whole")
    assert_same_run(tmp_path / "elsewhere", by_the_host)


@pytest.mark.parametrize(("limit", "said"), [(2**40, "stay on each device"), (2**21, "in 16 bits")])
def test_an_accelerator_keeps_the_records_if_they_fit(
    by_the_host, simulated, tmp_path, monkeypatch, capfd, limit, said
):
    def as_on_a_gpu(config, tables, _, devices):
        return _devices.feeds(config, tables, "gpu", devices)

    monkeypatch.setattr(_loop, "feeds", as_on_a_gpu)
    monkeypatch.setattr(_devices, "device_bytes", lambda _: limit)
    ecgjax.train("demo", simulated, tmp_path, set=SETTINGS)
    assert said in capfd.readouterr().err
    assert_same_run(tmp_path, by_the_host)


def test_two_hosts_keep_the_records_on_their_four_devices(by_the_host, simulated, tmp_path):
    flags = *FLAGS, *sets("train.data_on_device=true", "train.steps_per_dispatch=4")
    with two_hosts("train", "demo", *flags, f"--data={simulated}", f"--out={tmp_path}") as hosts:
        assert "stay on each device" in next(iter([ended(host)[1] for host in hosts]))
    assert_same_run(tmp_path, by_the_host)


def test_an_option_that_needs_the_host_is_named(cli, simulated, tmp_path):
    flags = sets("train.data_on_device=true", "augment.shorten=0.5", "train.steps=1")
    said = cli("train", *TINY, *flags, f"--data={simulated}", f"--out={tmp_path}").err
    assert "data_on_device is ignored, as augment.shorten with zscore" in said


def test_a_dispatch_has_fewer_steps_where_they_are_long():
    def steps(recipe):
        config, _ = load_recipe(recipe, {"train.batch_size": 128})
        return _devices.feeds(config, {"counts": np.zeros((12, 9))}, "tpu", 8)[0].steps

    assert (steps("ptbxl_quick"), steps("cpsc2018_dse_resnet")) == (64, 8)


@pytest.mark.parametrize("feed", [[], ["train.data_on_device=true", "train.steps_per_dispatch=4"]])
def test_eight_trials_share_a_step_and_equal_those_run_alone(cli, simulated, tmp_path, feed):
    """One row diverges. The folds differ in their records and their number of steps."""
    recipe, rates = tmp_path / "sweep.toml", (0.002, 0.003, 1e30, 0.001)
    rows = ", ".join(
        f"{{ optimizer.learning_rate = {x}, seed = {i} }}" for i, x in enumerate(rates)
    )
    recipe.write_text(
        'extends = "demo"\n[split]\nfolds = 2\n[model]\nwidths = [8, 8]\nconv = "direct"\n'
        '[optimizer]\nname = "sgd"\n[train]\nbatch_size = 4\nsteps = 30\neval_every = 10\n'
        f'patience = 1\nmonitor = "loss"\n[sweep]\nrows = [{rows}]\n'
    )
    alone, beside, dump = tmp_path / "alone", tmp_path / "beside", tmp_path / "dump"
    sweep = "sweep", recipe, *sets(*feed), f"--data={simulated}"
    cli(*sweep, "--set=train.side_by_side=false", f"--out={alone}")

    with started(*sweep, f"--out={beside}", devices=8) as process:
        wait_until(lambda: steps_in(beside / "trials/row01-fold0/checkpoints/latest"), process)
        process.send_signal(signal.SIGTERM)
        assert "on 8 cpu device(s), in float32, with one trial on each" in ended(process, 143)[1]
    flags = f"--xla_dump_to={dump} --xla_dump_hlo_module_re=side_by_side"
    env = {"XLA_FLAGS": flags, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    with started(*sweep, f"--out={beside}", devices=8, env=env) as process:
        assert "trial 5 diverged" in ended(process)[1]
    (compiled,) = dump.glob("*after_optimizations.txt")
    assert not re.search("all-reduce|all-gather|all-to-all|collective", compiled.read_text())
    ours, theirs = (read_csv(folder / "results.csv") for folder in (beside, alone))
    for row, expected in zip(ours, theirs, strict=True):
        assert (row["status"], row["best_step"]) == (expected["status"], expected["best_step"])
        if row["status"] != "diverged":
            assert_same_run(beside / row["run"], alone / row["run"], 3e-3)  # a ReLU may flip


def test_a_trial_that_is_left_alone_ends_as_it_would_have_beside_the_other(
    cli, simulated, tmp_path
):
    rows = sets("split.folds=2", "sweep.rows=[{seed=1}]", "train.steps=6")
    sweep = "sweep", *TINY, *rows, f"--data={simulated}"
    assert "one trial on each" in cli(*sweep, f"--out={tmp_path}").err
    expected = exact_result(trial := tmp_path / "trials/row01-fold1")
    shutil.rmtree(trial)
    assert "on 1 cpu device" in cli(*sweep, f"--out={tmp_path}").err
    assert exact_result(trial) == expected
