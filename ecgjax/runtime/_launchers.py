"""A process's cluster settings, from its flags and its launcher (MPI, Slurm, Kubernetes)."""

import os
import zlib
from importlib.util import find_spec
from typing import Any, NamedTuple

from ecgjax._errors import EcgjaxError
from ecgjax._progress import warn
from ecgjax.runtime._tpu_host import is_whole_slice, uses_tpu

LOOPBACK = ("localhost", "127.", "[::1]")
_SLURM_SHELL = "4294967290"  # the step that salloc's own shell is
_FIRST_PORT, _PORTS = 61_440, 4096  # those that JAX picks from


class _Launcher(NamedTuple):
    method: str | None  # JAX's name for it
    processes: int | None = None
    process_id: int | None = None


def cluster_options(
    coordinator: str | None, processes: int | None, process_id: int | None, whole_pod: bool = True
) -> dict[str, Any] | None:
    """The arguments of `jax.distributed.initialize`, or None for a process that is alone.

    Flags win, and the launcher fills in those that are left out.
    """
    if processes == 1 and not process_id:
        return None
    flagged = (coordinator, processes, process_id) != (None, None, None)
    launcher = _launcher()
    if not (launcher or flagged):
        return {} if whole_pod and uses_tpu() and not is_whole_slice() else None
    if not coordinator and process_id is None and not launcher and uses_tpu():
        return {"num_processes": processes}
    if launcher:
        processes = processes or launcher.processes
        process_id = launcher.process_id if process_id is None else process_id
    coordinator = coordinator or os.environ.get("JAX_COORDINATOR_ADDRESS")
    if launcher and not (coordinator and processes):
        if launcher.method is None and not (coordinator or uses_tpu() or find_spec("kubernetes")):
            if not flagged:
                warn(
                    "this pod of an indexed job runs alone; to join the others, give --coordinator "
                    "and --num-processes, or install ecgjax[k8s]; --num-processes 1 ends this"
                )
                return None
        elif launcher.method != "ompi" or not (coordinator := _mpi_coordinator()):
            given = {"coordinator_address": coordinator, "num_processes": processes}
            return {"cluster_detection_method": launcher.method, **given}
    return _explicit(coordinator, processes, process_id)


def _launcher() -> _Launcher | None:
    """The innermost launcher that started several processes, if any."""
    env = os.environ
    if (size := int(env.get("OMPI_COMM_WORLD_SIZE", 1))) > 1:
        return _Launcher("ompi", size, int(env["OMPI_COMM_WORLD_RANK"]))
    # A batch script is not a Slurm step. A shell is one, but its other tasks never start.
    is_shell = env.get("SLURM_STEP_ID") == _SLURM_SHELL or "SLURM_PTY_PORT" in env
    tasks = int(env.get("SLURM_STEP_NUM_TASKS") or env.get("SLURM_NTASKS") or 1)
    if "SLURM_STEP_NODELIST" in env and tasks > 1 and not is_shell:
        return _Launcher("slurm", tasks, int(env.get("SLURM_PROCID", 0)))
    if "KUBERNETES_SERVICE_HOST" in env and "JOB_COMPLETION_INDEX" in env:
        return _Launcher(None, None, int(env["JOB_COMPLETION_INDEX"]))
    return None


def _mpi_coordinator() -> str | None:
    """The coordinator's address under mpirun, or None where JAX finds it (Open MPI 4)."""
    env = os.environ
    if env.get("OMPI_COMM_WORLD_LOCAL_SIZE") == env["OMPI_COMM_WORLD_SIZE"]:
        job = env.get("PMIX_NAMESPACE") or env.get("OMPI_MCA_orte_hnp_uri", "")
        port = env.get("JAX_COORDINATOR_PORT") or _FIRST_PORT + zlib.crc32(job.encode()) % _PORTS
        return f"127.0.0.1:{port}"
    if "OMPI_MCA_orte_hnp_uri" not in env:
        raise EcgjaxError(
            "this mpirun does not say where rank 0 is; add --coordinator HOST:PORT, with its host"
        )
    return None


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
        "coordinator_bind_address": coordinator if host.startswith(LOOPBACK) else None,
    }
