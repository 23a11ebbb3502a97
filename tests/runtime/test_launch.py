"""Which cluster a process believes it is in. Nothing here opens a connection."""

import os
import socket
import subprocess
import sys
from unittest.mock import Mock

import jax
import pytest
from etils.epath.backend import fsspec_backend
from helpers import TINY
from jax._src import clusters
from jax._src.clusters import cloud_tpu_cluster

from ecgjax import EcgjaxError
from ecgjax.io._limits import memory_bytes
from ecgjax.runs._checkpoints import Checkpoints
from ecgjax.runtime import _accelerators, _cgroups, _hosts, _launch, _launchers, _tpu_host
from ecgjax.runtime._storage import location

SLURM = {"SLURM_JOB_ID": "7", "SLURM_STEP_NODELIST": "n[1-2]", "SLURM_LOCALID": "1"}
SLURM |= {"SLURM_NTASKS": "8", "SLURM_PROCID": "5"}
MPI = {"OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_RANK": "3", "OMPI_COMM_WORLD_LOCAL_RANK": "1"}
MPI_4 = MPI | {"OMPI_MCA_orte_hnp_uri": "4096.0;tcp://10.0.0.1,10.1.0.1:34911"}
POD = {"KUBERNETES_SERVICE_HOST": "127.0.0.1", "JOB_COMPLETION_INDEX": "2"}
NO_FLAGS = None, None, None


@pytest.fixture(autouse=True)
def joins(monkeypatch, tmp_path):
    """The calls that would have gone to JAX."""
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda **options: calls.append(options))
    monkeypatch.setattr(_tpu_host, "_DEVICE_FILES", tmp_path)
    launchers = "SLURM_", "CUDA_", "OMPI_", "KUBERNETES_", "TPU_"
    kept = {name: value for name, value in os.environ.items() if not name.startswith(launchers)}
    monkeypatch.setattr(os, "environ", kept)
    return calls


def enter(*flags, **options):
    with _launch.job(*flags or NO_FLAGS, **options):
        pass


def as_jax_completes(joins):
    """The coordinator, the number of processes and this one's, by JAX's own cluster code."""
    if not joins:
        return None
    (call,) = joins
    given = [call.get(key) for key in ("coordinator_address", "num_processes", "process_id")]
    if (method := call.get("cluster_detection_method")) != "deactivate":
        given = clusters.ClusterEnv.auto_detect_unset_distributed_params(*given, None, method, 0)
    return tuple(given[:3])


@pytest.mark.parametrize(
    ("env", "flags", "expected"),
    [
        ({}, NO_FLAGS, None),
        ({"SLURM_NTASKS": "8"}, NO_FLAGS, None),  # the batch script's own shell
        (SLURM | {"SLURM_NTASKS": "1"}, NO_FLAGS, None),  # as in a job array
        (SLURM | {"SLURM_STEP_ID": "4294967290", "SLURM_STEP_NUM_TASKS": "1"}, NO_FLAGS, None),
        (SLURM | {"SLURM_PTY_PORT": "34889"}, NO_FLAGS, None),  # srun --pty bash
        (SLURM, (None, 1, None), None),
        (SLURM, NO_FLAGS, ("n1:61447", 8, 5)),
        (SLURM | {"SLURM_STEP_NUM_TASKS": "6"}, NO_FLAGS, ("n1:61447", 6, 5)),
        (SLURM, ("n9:1234", None, None), ("n9:1234", 8, 5)),
        (SLURM | MPI_4, NO_FLAGS, ("10.0.0.1:61441", 4, 3)),
        (MPI_4 | {"OMPI_COMM_WORLD_SIZE": "1"}, NO_FLAGS, None),
        (MPI | {"OMPI_COMM_WORLD_LOCAL_SIZE": "4"}, NO_FLAGS, ("127.0.0.1:61440", 4, 3)),
        (MPI | {"JAX_COORDINATOR_ADDRESS": "n1:99"}, NO_FLAGS, ("n1:99", 4, 3)),
        (POD, ("ecg-0.ecg:1234", 4, None), ("ecg-0.ecg:1234", 4, 2)),
        ({"KUBERNETES_SERVICE_HOST": "127.0.0.1"}, NO_FLAGS, None),  # a notebook's pod
    ],
)
def test_launchers(joins, env, flags, expected):
    os.environ.update(env)
    enter(*flags)
    assert as_jax_completes(joins) == expected


def test_open_mpi_5_across_nodes_needs_a_coordinator():
    os.environ.update(MPI)
    with pytest.raises(EcgjaxError, match="add --coordinator"):
        enter()


def test_an_indexed_job_asks_kubernetes_if_it_can(joins, monkeypatch, capsys):
    os.environ.update(POD)
    job = Mock(**{"metadata.labels": {}, "metadata.name": "ecg", "spec.parallelism": 4})
    pod = Mock(**{"spec.subdomain": "pods"})
    for name, answer in {"_job": job, "_pod": pod, "_controller": Mock(kind="Job")}.items():
        monkeypatch.setattr(clusters.K8sCluster, name, lambda answer=answer: answer)
    monkeypatch.setitem(sys.modules, "kubernetes", Mock())
    monkeypatch.setattr(_launchers, "find_spec", lambda _: None)
    enter()
    assert not joins
    assert "runs alone" in capsys.readouterr().err
    monkeypatch.setattr(_launchers, "find_spec", lambda _: True)
    enter()
    assert as_jax_completes(joins) == ("ecg-0.pods:55527", 4, 2)


@pytest.fixture
def tpu(monkeypatch, tmp_path):
    for chip in range(4):
        (tmp_path / f"accel{chip}").touch()
    monkeypatch.setattr(_tpu_host, "find_spec", lambda _: True)
    monkeypatch.setattr(cloud_tpu_cluster, "running_in_cloud_tpu_vm", True)
    monkeypatch.setattr(cloud_tpu_cluster, "get_tpu_env_value_from_metadata", lambda _: None)
    monkeypatch.setattr(cloud_tpu_cluster.BaseTpuCluster, "wait_for_coordinator", lambda *_: None)
    os.environ.update(TPU_SKIP_MDS_QUERY="1", TPU_WORKER_HOSTNAMES="w0,w1", TPU_WORKER_ID="1")
    del os.environ["JAX_PLATFORMS"]


@pytest.mark.parametrize(
    ("flags", "whole_pod", "expected"),
    [
        (NO_FLAGS, True, ("w0:8482", 2, 1)),
        ((None, 2, None), False, ("w0:8482", 2, 1)),
        (NO_FLAGS, False, None),
        ((None, 1, None), True, None),
    ],
)
def test_a_pods_worker_joins_or_keeps_to_its_own_chips(joins, tpu, flags, whole_pod, expected):
    enter(*flags, whole_pod=whole_pod)
    assert as_jax_completes(joins) == expected
    bounds = [os.environ.get(f"TPU_{kind}PROCESS_BOUNDS") for kind in ("", "CHIPS_PER_")]
    assert bounds == ([None, None] if expected else ["1,1,1", "2,2,1"])


def test_predict_keeps_to_its_worker(cli, tpu):
    cli("predict", "absent.hea", code=2)
    assert os.environ["TPU_PROCESS_BOUNDS"] == "1,1,1"


def test_kaggles_tpu_waits_for_nobody(joins, tpu):
    os.environ["TPU_PROCESS_ADDRESSES"] = "local"
    enter()
    assert not joins


@pytest.mark.parametrize(
    ("command", "reserves"),
    [
        ("predict a.hea", False),
        ("evaluate a --out b", False),
        ("serve a", False),
        ("train a --out b", True),
    ],
)
def test_only_a_training_reserves_the_gpus(cli, command, reserves):
    os.environ.pop("XLA_PYTHON_CLIENT_PREALLOCATE", None)
    cli(*command.split(), code=2)
    assert os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE") == (None if reserves else "false")


def test_more_processes_than_gpus_are_refused(monkeypatch):
    client = Mock(**{"blocking_key_value_get.return_value": '["a", "b"]'})
    state = Mock(client=client, process_id=0, num_processes=3)
    monkeypatch.setattr(_launch, "distributed", Mock(global_state=state))
    monkeypatch.setattr(_launch, "jax", Mock(default_backend=lambda: "gpu"))
    with pytest.raises(EcgjaxError, match="several of the 3 processes"):
        _launch._share_gpus()
    state.num_processes = 2
    _launch._share_gpus()


@pytest.mark.parametrize(("is_bound", "expected"), [(True, 8), (False, 0)])
def test_tasks_with_cores_of_their_own_get_workers(monkeypatch, is_bound, expected):
    monkeypatch.setattr("joblib.cpu_count", lambda: 12)
    monkeypatch.setattr(_hosts, "gather", lambda x: [x + str(n or "") * is_bound for n in range(8)])
    assert _accelerators.input_processes(None, _hosts.processes_on_these_cores(), "gpu") == expected


@pytest.mark.parametrize(
    ("membership", "folder", "file"),
    [
        ("0::/slurm/job/step", "", "memory.max"),
        ("4:memory:/slurm/job/step", "memory", "memory.limit_in_bytes"),
    ],
)
def test_the_memory_limit_of_a_slurm_job_counts(monkeypatch, tmp_path, membership, folder, file):
    (step := tmp_path / folder / "slurm/job/step").mkdir(parents=True)
    (step / file).write_text("max\n")
    (step.parent / file).write_text(f"{2**29}\n")
    (tmp_path / "cgroup").write_text(f"7:cpu,cpuacct:/other\n{membership}\n")
    monkeypatch.setattr(_cgroups, "_MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(_cgroups, "_ROOT", tmp_path)
    assert memory_bytes() == 2**29


def test_a_bucket_avoids_tensorflow_and_sees_no_emptied_folder(monkeypatch):
    monkeypatch.setattr("etils.epath.gpath._is_tf_installed", lambda: True)
    folder = location("gs://bucket/latest")
    assert (folder / "a")._backend is fsspec_backend
    files = Mock(**{"ls.return_value": [f"bucket/latest/{step}" for step in (10, 20)]})
    files.find.return_value = {"bucket/latest/20/info.json": {"type": "file"}}
    monkeypatch.setattr("ecgjax.runtime._bucket._file_system", lambda: files)
    assert Checkpoints(folder).steps() == [20]


def test_a_tpu_outside_any_cluster_is_alone(tpu, monkeypatch):
    failing = Mock(side_effect=ValueError("coordinator_address should be defined."))
    monkeypatch.setattr(jax.distributed, "initialize", failing)
    enter()
    failing.assert_called_once()


@pytest.mark.parametrize(
    ("processes", "expected"),
    [
        ([("abcd", None), ("efgh", None)], [[0, 1, 2, 3]] * 2),  # one for each node
        ([("abcd", "0,1,2,3")] * 4, [[0], [1], [2], [3]]),
        ([("abcd", "0,1"), ("abcd", "2,3")], [[0, 1]] * 2),
        ([("ab", "0,1"), ("cd", "0,1")], [[0, 1]] * 2),  # in control groups
        ([("a", None)] * 2, [[0], [0]]),
        ([("ab", "")] * 2, [[], []]),
    ],
)
def test_no_gpu_is_left_out_or_needlessly_shared(monkeypatch, processes, expected):
    seen = []
    for listed, visible in processes:
        monkeypatch.setattr(subprocess, "run", Mock(return_value=Mock(stdout="\n".join(listed))))
        os.environ.update({} if visible is None else {"CUDA_VISIBLE_DEVICES": visible})
        seen.append(_accelerators.gpus())
    assert [_accelerators.assigned_gpus(seen, index) for index in range(len(seen))] == expected


def test_idle_accelerators_are_warned_of(monkeypatch, tpu):
    assert "4 TPU chip(s), but training runs on its CPU" in _accelerators.idle_accelerators(1)[0]
    os.environ["CUDA_VISIBLE_DEVICES"] = "0,1,2,3"
    monkeypatch.setattr(jax, "local_devices", lambda: [Mock(platform="gpu")])
    monkeypatch.setattr(jax, "local_device_count", lambda: 1)
    assert "1 of 4 GPUs here are idle" in _accelerators.idle_accelerators(3)[0]
    assert _accelerators.idle_accelerators(4) == []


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
