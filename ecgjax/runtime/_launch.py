"""Finding the other processes of a job, joining them, and leaving. docs/launching.md explains."""

import os
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax

from ecgjax._errors import EcgjaxError, JobFailed, brief
from ecgjax._progress import silence
from ecgjax.runtime._compile_cache import compile_cache
from ecgjax.runtime._cpu_devices import ask_for_devices
from ecgjax.runtime._heap import keep_freed_memory, start_steps_inline
from ecgjax.runtime._hosts import gather, is_first

_HEARTBEAT_S = 30  # a host that is silent for this long ends the job
_LEAVE_S = 10
_LOOPBACK = ("localhost", "127.", "[::1]")


@contextmanager
def job(
    coordinator: str | None, processes: int | None, process_id: int | None, cpu_devices: int = 1
) -> Iterator[None]:
    """The setting of a command that computes. Enter it before JAX is asked for any device."""
    cluster = cluster_options(coordinator, processes, process_id)
    keep_freed_memory()
    if cluster is None:
        start_steps_inline()
        ask_for_devices(cpu_devices)
    _join(cluster)
    with compile_cache(), ExitStack() as quiet:
        try:
            if jax.process_count() > 1:
                _greet()
            if not is_first():
                quiet.enter_context(silence())
                quiet.enter_context(
                    redirect_stdout(quiet.enter_context(Path(os.devnull).open("w")))
                )
            yield
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            # A failed exchange comes as either kind, depending on who was waiting for it.
            if jax.process_count() > 1 and _is_lost_host(error):
                raise JobFailed(
                    f"lost contact with another process ({brief(error)}); "
                    "start the same command again on every host"
                ) from None
            raise


def cluster_options(
    coordinator: str | None, processes: int | None, process_id: int | None
) -> dict[str, Any] | None:
    """The arguments of `jax.distributed.initialize`, or None for a process that is alone."""
    if processes == 1 and not process_id:
        return None
    if (coordinator, processes, process_id) != (None, None, None):
        return _explicit(coordinator, processes, process_id)
    # Only srun sets the step's variables: a batch script's own shell is no task of a step.
    if "SLURM_STEP_NODELIST" in os.environ and int(os.environ.get("SLURM_NTASKS", 1)) > 1:
        return {"cluster_detection_method": "slurm", "local_device_ids": _slurm_devices()}
    return {} if _has_tpu() else None


def _explicit(
    coordinator: str | None, processes: int | None, process_id: int | None
) -> dict[str, Any]:
    if coordinator is None or processes is None or process_id is None:
        raise EcgjaxError("--coordinator, --num-processes and --process-id go together; give all")
    if process_id >= processes:
        raise EcgjaxError(f"--process-id {process_id}: count from 0 to {processes - 1}")
    host, _, port = coordinator.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise EcgjaxError(f"--coordinator {coordinator}: write it as HOST:PORT")
    return {
        "coordinator_address": coordinator,
        "num_processes": processes,
        "process_id": process_id,
        "cluster_detection_method": "deactivate",
        # JAX would listen on every interface.
        "coordinator_bind_address": coordinator if host.startswith(_LOOPBACK) else None,
    }


def _slurm_devices() -> list[int] | None:
    """JAX gives task n of a node its n-th GPU, which is wrong if a task sees only its own."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    if not visible or "JAX_LOCAL_DEVICE_IDS" in os.environ:
        return None
    count = len(visible.split(","))
    one_per_node = os.environ.get("SLURM_STEP_NUM_NODES") == os.environ["SLURM_NTASKS"]
    return list(range(count)) if one_per_node or count == 1 else None


def _has_tpu() -> bool:
    chips = [*Path("/dev").glob("accel[0-9]*"), *Path("/dev").glob("vfio/[0-9]*")]
    allowed = jax.config.values["jax_platforms"] or "tpu"
    return bool(chips and find_spec("libtpu")) and "tpu" in allowed


def _join(options: dict[str, Any] | None) -> None:
    if options is None or jax.distributed.is_initialized():
        return
    if options.get("process_id") == 0:
        _require_free(options["coordinator_address"])
    jax.config.update("jax_enable_preemption_service", False)  # it would take SIGTERM from us
    try:
        jax.distributed.initialize(**options, heartbeat_timeout_seconds=_HEARTBEAT_S)
    except (RuntimeError, ValueError, OSError) as error:
        if not options and isinstance(error, ValueError):
            return  # a TPU outside any cluster that JAX knows, as in a hosted notebook
        raise JobFailed(
            f"cannot join the other processes ({brief(error)}); check the coordinator's address, "
            "or run alone with --num-processes 1"
        ) from None


def _require_free(coordinator: str) -> None:
    """On a port that is taken, JAX crashes, or shares it with another job."""
    host, _, port = coordinator.rpartition(":")
    try:
        socket.create_server(("127.0.0.1" if host.startswith(_LOOPBACK) else "", int(port))).close()
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else brief(error)
        raise EcgjaxError(f"--coordinator {coordinator}: {cause}; choose another port") from None


def _greet() -> None:
    counts = [len(jax.local_devices(index)) for index in range(jax.process_count())]
    if len(set(counts)) > 1:
        raise EcgjaxError(f"the processes have {counts} devices; give each the same number")
    gather(None)  # the first exchange has a short time limit, so it is made while all are here


def _is_lost_host(error: Exception) -> bool:
    signs = ("gloo", "nccl", "coordination service", "heartbeat")
    return not isinstance(error, EcgjaxError) and any(s in str(error).lower() for s in signs)


def leave(code: int) -> None:
    """After a failure, do not wait for hosts that are gone, or that still wait for this one."""
    if code and jax.distributed.is_initialized():
        sys.stdout.flush()
        timer = threading.Timer(_LEAVE_S, os._exit, [code])
        timer.daemon = True
        timer.start()
        try:
            jax.distributed.shutdown()
        finally:
            os._exit(code)
