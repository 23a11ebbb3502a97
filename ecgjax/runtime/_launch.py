"""Starting and ending a multi-process job. See docs/launching.md."""

import json
import os
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import jax
from jax._src import distributed

from ecgjax._errors import EcgjaxError, JobFailed, brief
from ecgjax._progress import silence
from ecgjax.runtime._accelerators import assigned_gpus, gpus, shared_gpus
from ecgjax.runtime._compile_cache import compile_cache
from ecgjax.runtime._cpu import ask_for_devices
from ecgjax.runtime._heap import keep_freed_memory, start_steps_inline
from ecgjax.runtime._hosts import gather, is_first
from ecgjax.runtime._launchers import LOOPBACK, cluster_options
from ecgjax.runtime._tpu_host import keep_to_this_host

_HEARTBEAT_S = 30  # a host that is silent for this long ends the job
_SHUTDOWN_TIMEOUT_S = 10
_JOIN_WAIT_MS = 300_000


@contextmanager
def job(
    coordinator: str | None,
    processes: int | None,
    process_id: int | None,
    cpu_devices: int = 1,
    whole_pod: bool = True,
) -> Iterator[None]:
    """Set up JAX for a command that computes. Enter it before JAX is asked for any device.

    A TPU pod's worker cannot tell whether the others were started. `whole_pod` assumes they were.
    """
    cluster = cluster_options(coordinator, processes, process_id, whole_pod)
    keep_freed_memory()
    if cluster is None:
        keep_to_this_host()
        start_steps_inline()
        ask_for_devices(cpu_devices)
    _join(cluster)
    with compile_cache(), ExitStack() as quiet:
        try:
            if jax.process_count() > 1:
                _handshake()
            if not is_first():
                quiet.enter_context(silence())
                quiet.enter_context(
                    redirect_stdout(quiet.enter_context(Path(os.devnull).open("w")))
                )
            yield
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            # A failed collective raises either type, depending on who was waiting for it.
            if jax.process_count() > 1 and _is_lost_host(error):
                raise JobFailed(
                    f"lost contact with another process ({brief(error)}); "
                    "start the same command again on every host"
                ) from None
            raise


def _join(options: dict[str, Any] | None) -> None:
    if options is None or jax.distributed.is_initialized():
        return
    if options.get("process_id") == 0:
        _require_free(options["coordinator_address"])
    jax.config.update("jax_enable_preemption_service", False)  # it would take SIGTERM from us
    try:
        jax.distributed.initialize(**options, heartbeat_timeout_seconds=_HEARTBEAT_S)
    except Exception as error:  # the Kubernetes client has its own error types
        if not options and isinstance(error, ValueError):
            return  # a TPU outside any cluster that JAX knows, as in a hosted notebook
        raise JobFailed(
            f"cannot join the other processes ({brief(error)}); check the coordinator's address, "
            "or run alone with --num-processes 1"
        ) from None
    _share_gpus()


def _share_gpus() -> None:
    """Divide a node's GPUs among its processes. JAX would give each all of them, or only one."""
    state = distributed.global_state  # the only way to talk before the devices are taken
    if not state.client:
        return
    state.client.key_value_set(f"ecgjax/gpus/{state.process_id}", json.dumps(gpus()))
    seen = [
        json.loads(state.client.blocking_key_value_get(f"ecgjax/gpus/{index}", _JOIN_WAIT_MS))
        for index in range(state.num_processes)
    ]
    if (
        indices := assigned_gpus(seen, state.process_id)
    ) and "JAX_LOCAL_DEVICE_IDS" not in os.environ:
        for setting in ("jax_cuda_visible_devices", "jax_rocm_visible_devices"):
            jax.config.update(setting, ",".join(map(str, indices)))
    is_ours = "JAX_LOCAL_DEVICE_IDS" not in os.environ
    if is_ours and (shared := shared_gpus(seen)) and jax.default_backend() == "gpu":
        raise EcgjaxError(
            f"{shared} GPU(s) would each get several of the {len(seen)} processes, which NCCL "
            "refuses; start one process for each GPU, or one for each node"
        )


def _require_free(coordinator: str) -> None:
    """Check the coordinator's port. If it is taken, JAX crashes or shares it with another job."""
    host, _, port = coordinator.rpartition(":")
    try:
        socket.create_server(("127.0.0.1" if host.startswith(LOOPBACK) else "", int(port))).close()
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else brief(error)
        raise EcgjaxError(f"--coordinator {coordinator}: {cause}; choose another port") from None


def _handshake() -> None:
    counts = [len(jax.local_devices(index)) for index in range(jax.process_count())]
    if len(set(counts)) > 1:
        raise EcgjaxError(f"the processes have {counts} devices; give each the same number")
    gather(None)  # the first collective has a short timeout, so run it while hosts are in step


def _is_lost_host(error: Exception) -> bool:
    signs = ("gloo", "nccl", "coordination service", "heartbeat")
    return not isinstance(error, EcgjaxError) and any(s in str(error).lower() for s in signs)


def leave(code: int) -> None:
    """After a failure, do not wait for hosts that are gone, or that still wait for this one."""
    if code and jax.distributed.is_initialized():
        sys.stdout.flush()
        timer = threading.Timer(_SHUTDOWN_TIMEOUT_S, os._exit, [code])
        timer.daemon = True
        timer.start()
        try:
            jax.distributed.shutdown()
        finally:
            os._exit(code)
