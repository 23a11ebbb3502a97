"""Which cluster a process believes it is in. Nothing here opens a connection."""

import os
import socket

import jax
import pytest
from helpers import TINY

from ecgjax import EcgjaxError
from ecgjax.runtime import _launch

STEP = {"SLURM_STEP_NODELIST": "n[1-2]", "SLURM_STEP_NUM_NODES": "2"}


@pytest.fixture(autouse=True)
def joins(monkeypatch):
    """The calls that would have gone to JAX."""
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda **options: calls.append(options))
    monkeypatch.setattr(_launch, "_has_tpu", lambda: False)
    for name in [name for name in os.environ if name.startswith(("SLURM_", "CUDA_"))]:
        monkeypatch.delenv(name)
    return calls


def enter(*flags):
    with _launch.job(*flags or (None, None, None)):
        pass


@pytest.mark.parametrize(
    ("env", "devices"),
    [
        ({}, "alone"),
        ({"SLURM_NTASKS": "8"}, "alone"),  # the batch script's own shell
        (STEP | {"SLURM_NTASKS": "1"}, "alone"),  # as in a job array
        (STEP | {"SLURM_NTASKS": "2"}, None),
        (STEP | {"SLURM_NTASKS": "8", "CUDA_VISIBLE_DEVICES": "0,1,2,3"}, None),
        (STEP | {"SLURM_NTASKS": "8", "CUDA_VISIBLE_DEVICES": "2"}, [0]),
        (STEP | {"SLURM_NTASKS": "2", "CUDA_VISIBLE_DEVICES": "4,5,6,7"}, [0, 1, 2, 3]),
    ],
)
def test_slurm(joins, monkeypatch, env, devices):
    for name, value in env.items():
        monkeypatch.setenv(name, value)
    enter(None, 1, None)
    assert joins == []
    enter()
    assert [call["local_device_ids"] for call in joins] == ([] if devices == "alone" else [devices])


def test_a_tpu_leaves_the_search_to_jax_and_may_be_alone(joins, monkeypatch):
    monkeypatch.setattr(_launch, "_has_tpu", lambda: True)
    enter()
    assert [list(call) for call in joins] == [["heartbeat_timeout_seconds"]]

    def no_cluster(**options):
        raise ValueError("coordinator_address should be defined.")

    monkeypatch.setattr(jax.distributed, "initialize", no_cluster)
    enter()


def test_flags_switch_the_search_off_and_loopback_stays_private(joins):
    enter("localhost:1234", 2, 1)
    enter("node1:1234", 2, 1)
    assert [call["cluster_detection_method"] for call in joins] == ["deactivate"] * 2
    assert [call["coordinator_bind_address"] for call in joins] == ["localhost:1234", None]


def test_a_port_that_is_taken(joins):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        coordinator = f"127.0.0.1:{taken.getsockname()[1]}"
        with pytest.raises(EcgjaxError, match="already in use; choose another port"):
            enter(coordinator, 2, 0)
    enter(coordinator, 2, 0)
    assert len(joins) == 1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--coordinator=localhost:1", "go together"),
        ("--num-processes=2 --process-id=1", "go together"),
        ("--coordinator=localhost --num-processes=2 --process-id=1", "HOST:PORT"),
        ("--coordinator=localhost:1 --num-processes=2 --process-id=2", "count from 0 to 1"),
    ],
)
def test_bad_flags(cli, tmp_path, flags, message):
    assert message in cli.fails("train", *TINY, "--out", tmp_path, *flags.split())
