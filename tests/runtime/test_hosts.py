"""The same command on one device, on several, and in two real processes on loopback."""

import os
import re
import shutil
import signal
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import optax
import pytest
from helpers import (
    TINY,
    assert_same_weights,
    batches_of,
    ended,
    exact_result,
    free_port,
    log_of,
    probabilities,
    read_csv,
    read_json,
    sets,
    started,
    steps_in,
    stored_arrays,
    two_hosts,
    wait_until,
)

import ecgjax
from ecgjax.runs._log import read_log
from ecgjax.runs._run import Run
from ecgjax.tasks._setup import set_up

pytestmark = pytest.mark.slow
# Adam would hide a gradient of the wrong scale, and magnify the rounding in a tiny one.
SGD = [*TINY, *sets("optimizer.name=sgd", "optimizer.learning_rate=0.02")]
TEN_STEPS = [*SGD, "--set=train.steps=10"]
# Runs mostly agree to 1e-6, but now and then rounding tips a ReLU the other way.
TOLERANCE = 2e-4


@pytest.fixture(scope="module")
def on_one_device(tmp_path_factory, simulated):
    run = tmp_path_factory.mktemp("one")
    with started("train", *TEN_STEPS, "--data", simulated, "--out", run, devices=1) as process:
        assert "on 1 cpu device" in ended(process)[1]
    return run


def test_four_devices_agree_with_one(on_one_device, simulated, tmp_path):
    with started("train", *TEN_STEPS, "--data", simulated, "--out", tmp_path, devices=4) as process:
        assert "on 4 cpu device" in ended(process)[1]
    assert_same_weights(stored_arrays(tmp_path), stored_arrays(on_one_device), TOLERANCE)


def test_pmap_agrees_with_one_device_dropout_included(on_one_device, simulated):
    run = Run.open(on_one_device)
    config = run.config
    examples = set_up(config, run.manifest.card, [simulated]).examples()
    optimizer = optax.chain(
        optax.add_decayed_weights(0.05, partial(jax.tree.map, lambda leaf: leaf.ndim > 1)),
        optax.sgd(optax.cosine_decay_schedule(0.02, 10), momentum=0.9),
    )
    first_key, key = jax.random.split(jax.random.key(0))
    init = jax.pmap(
        lambda _: ecgjax.training.init_state(run.model, optimizer, (896, 12), first_key)
    )
    pure = ecgjax.training.make_step(run.model, optimizer, axis_name="devices")
    state, step = init(np.arange(2)), jax.pmap(pure, "devices", in_axes=(0, 0, None))
    for batch in batches_of(examples, config, 0, 10):
        state, _ = step(state, {k: x.reshape(2, 4, *x.shape[1:]) for k, x in batch.items()}, key)
    for device in range(2):
        ours = {
            jax.tree_util.keystr(path, simple=True, separator="."): leaf[device]
            for path, leaf in jax.tree.leaves_with_path(jax.device_get(state))
        }
        assert_same_weights(ours, stored_arrays(on_one_device), TOLERANCE)


def test_two_hosts_that_slurm_started_agree_with_one_device(on_one_device, simulated, tmp_path):
    port = free_port()

    def task(index):
        env = {"SLURM_JOB_ID": "1", "SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_NTASKS": "2"}
        env |= {"SLURM_PROCID": str(index), "SLURM_LOCALID": str(index)}
        env |= {"JAX_COORDINATOR_PORT": str(port)}
        env |= {"JAX_COORDINATOR_BIND_ADDRESS": f"127.0.0.1:{port}"}
        return started("train", *TEN_STEPS, "--data", simulated, "--out", tmp_path, env=env)

    with task(0) as first, task(1) as second:
        assert "on 4 cpu device(s) of 2 processes" in ended(first)[1]
        out, err = ended(second)
    assert "trained" not in out
    assert "records:" not in err
    assert_same_weights(stored_arrays(tmp_path), stored_arrays(on_one_device), TOLERANCE)
    assert log_of(tmp_path) == [pytest.approx(row, abs=1e-4) for row in log_of(on_one_device)]
    assert len(list((tmp_path / "tensorboard").iterdir())) == 1


@pytest.mark.skipif(not shutil.which("mpirun"), reason="needs Open MPI")
def test_four_processes_under_mpirun_share_the_gpus_and_agree_with_one_device(
    on_one_device, simulated, tmp_path
):
    program = (
        "import jax, sys; from ecgjax.cli._main import run; assert not run(sys.argv[1:]); "
        "print(f'gpus={jax.config.values[\"jax_cuda_visible_devices\"]};')"
    )
    mpirun = ["mpirun", "--allow-run-as-root", "--oversubscribe", "--bind-to", "none", "-n", "4"]
    train = ["train", *TEN_STEPS, "--data", simulated, "--out", tmp_path]
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "1", "CUDA_VISIBLE_DEVICES": "0,1,2,3,4,5,6,7"}
    env |= {"OMPI_MCA_oob_tcp_if_include": "lo", "JAX_COORDINATOR_PORT": str(free_port())}
    command = [*mpirun, sys.executable, "-c", program, *train]
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=400)
    assert not done.returncode, done.stderr
    assert "on 4 cpu device(s) of 4 processes" in done.stderr
    assert "has 8 GPU(s), but training runs on its CPU" in done.stderr
    assert sorted(re.findall("gpus=(.*?);", done.stdout)) == ["0,1", "2,3", "4,5", "6,7"]
    assert_same_weights(stored_arrays(tmp_path), stored_arrays(on_one_device), TOLERANCE)


def test_two_hosts_count_every_record_once(cli, runs, tmp_path):
    expected = [member["id"] for member in read_json(runs[0] / "split.json")["test"]]
    assert len(expected) % 2 == 1
    with two_hosts("evaluate", *runs, "--out", tmp_path / "two") as hosts:
        assert [f"{len(expected)} scored" in ended(host)[0] for host in hosts] == [True, False]
    cli("evaluate", *runs, "--out", tmp_path / "one")
    assert [row["record"] for row in read_csv(tmp_path / "two/predictions.csv")] == expected
    assert np.sum(read_json(tmp_path / "two/metrics.json")["confusion"]) == len(expected)
    both = (probabilities(tmp_path / name) for name in ("one", "two"))
    np.testing.assert_allclose(*both, atol=1e-5)


def test_either_host_can_be_killed(simulated, tmp_path):
    train = ["train", *TINY, "--set=train.steps=70", "--data", simulated, "--out"]
    run = tmp_path / "killed"
    for victim, step in ((1, 10), (0, 30)):
        with two_hosts(*train, run) as hosts:
            wait_until(lambda step=step: step in steps_in(run / "checkpoints/latest"), hosts[0])
            hosts[victim].kill()
            _, err = ended(hosts[1 - victim], code=None)
        # Ours if an exchange fails first, and JAX's own if one of its time limits does.
        assert re.search("error: lost contact with another process|Terminat", err), err
    for out in (run, tmp_path / "unbroken"):
        with two_hosts(*train, out) as hosts:
            assert ("resuming at step" in ended(hosts[0])[1]) == (out == run)
            ended(hosts[1])
    assert exact_result(run) == exact_result(tmp_path / "unbroken")


def test_a_signal_to_one_host_saves_and_fewer_devices_resume(cli, simulated, tmp_path):
    train = ["train", *SGD, "--set=train.steps=20", "--data", simulated, "--out"]
    run = tmp_path / "stopped"
    with two_hosts(*train, run) as hosts:
        wait_until(lambda: read_log(run), hosts[0])
        hosts[1].send_signal(signal.SIGTERM)
        messages = [ended(host, 128 + signal.SIGTERM)[1] for host in hosts]
    saved = steps_in(run / "checkpoints/latest")[-1]
    assert f"stopped and saved at step {saved};" in messages[0]
    assert saved == read_log(run)[-1]["step"] < 20
    assert f"resuming at step {saved}" in cli(*train, run).err
    cli(*train, tmp_path / "unbroken")
    assert_same_weights(stored_arrays(run), stored_arrays(tmp_path / "unbroken"), 5 * TOLERANCE)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (sets("seed=1"), "process 1 differs from process 0 in seed (1, not 0)"),
        (["--data=/nowhere"], "/nowhere: no such folder"),
    ],
)
def test_one_hosts_mistake_ends_both(simulated, tmp_path, second, message):
    train = ["train", *TINY, "--data", simulated, "--out", tmp_path / "run"]
    with two_hosts(*train, second=second) as hosts:
        for host in hosts:
            assert message in ended(host, 2)[1]
    assert not (tmp_path / "run").exists()


def test_a_second_job_is_refused_while_the_first_trains(cli, runs, simulated, tmp_path):
    train = ["train", *TINY, "--data", simulated, "--out", tmp_path]
    with started(*train) as first:
        wait_until(lambda: read_log(tmp_path), first)
        first.send_signal(signal.SIGSTOP)
        assert "another job is training it" in cli.fails(*train)
        first.send_signal(signal.SIGCONT)
        ended(first)
    assert exact_result(tmp_path) == exact_result(runs[0])
