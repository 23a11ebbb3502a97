"""The machine's GPUs and TPUs: finding them, assigning them, and warning of idle ones."""

import os
import socket
import subprocess
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import jax

from ecgjax.runtime._tpu_host import tpu_chips

_MAX_INPUT_PROCESSES = 8


def gpus() -> list[str]:
    """An ID for each GPU visible to this process. A GPU has the same ID in every process."""
    listed: list[str] = []
    with suppress(OSError, subprocess.SubprocessError):
        command = ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"]
        done = subprocess.run(command, capture_output=True, text=True, timeout=30, check=True)
        listed = done.stdout.split()
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", os.environ.get("ROCR_VISIBLE_DEVICES"))
    if visible is None:
        return listed
    # A launcher may hide GPUs in a control group, where each process counts its own from 0.
    known = {str(index): name for index, name in enumerate(listed)}
    visible_names = [name.strip() for name in visible.split(",") if name.strip() not in ("", "-1")]
    return [known.get(name, f"{socket.gethostname()}/{name}") for name in visible_names]


def assigned_gpus(seen: Sequence[Sequence[str]], process: int) -> list[int]:
    """This process's GPU indices: an even share of those it sees, overlapping if too few.

    >>> assigned_gpus([["a", "b", "c", "d"]] * 2, 1), assigned_gpus([["a", "b"], ["c", "d"]], 1)
    ([2, 3], [0, 1])
    """
    sharing = [index for index, names in enumerate(seen) if names == seen[process]]
    count, place = len(seen[process]), sharing.index(process)
    each = max(count // len(sharing), 1)
    return [index % count for index in range(place * each, (place + 1) * each) if count]


def shared_gpus(seen: Sequence[Sequence[str]]) -> int:
    """How many GPUs would get several processes, which NCCL refuses.

    >>> shared_gpus([["a", "b"]] * 3), shared_gpus([["a", "b"]] * 2)
    (1, 0)
    """
    taken = Counter(names[i] for at, names in enumerate(seen) for i in assigned_gpus(seen, at))
    return sum(count > 1 for count in taken.values())


def idle_accelerators(neighbours: int) -> list[str]:
    """Warnings about unused accelerators, for a job with `neighbours` processes on this host."""
    platform, count, chips = jax.local_devices()[0].platform, len(gpus()), tpu_chips()
    if platform == "cpu" and (count or chips):
        what, extra = (f"{count} GPU(s)", "cuda") if count else (f"{chips} TPU chip(s)", "tpu")
        cause = (
            f"JAX_PLATFORMS is {chosen}"
            if (chosen := jax.config.values["jax_platforms"]) == "cpu"
            else f"JAX cannot use them; check the driver, and install ecgjax[{extra}]"
        )
        return [f"this machine has {what}, but training runs on its CPU, as {cause}"]
    if platform == "gpu" and (idle := count - neighbours * jax.local_device_count()) > 0:
        return [f"{idle} of {count} GPUs here are idle; start one process, or one for each GPU"]
    return []


def device_bytes(device: Any) -> int | None:
    """A device's memory limit, or None for a CPU."""
    return (device.memory_stats() or {}).get("bytes_limit")


def input_processes(wanted: int | None, sharing: int, platform: str = "") -> int:
    """The number of input worker processes. By default none on a CPU, which is busy training.

    `sharing` is the number of the job's processes on this one's cores.
    """
    import joblib

    if wanted is not None or (platform or jax.local_devices()[0].platform) == "cpu":
        return wanted or 0
    return min(max(joblib.cpu_count() // sharing - 1, 0), _MAX_INPUT_PROCESSES)
