"""The machine's GPUs and TPUs: which are there, which this process takes, and which lie idle."""

import os
import socket
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import jax

from ecgjax.runtime._tpu_host import tpu_chips

_MOST_PROCESSES = 8


def gpus() -> list[str]:
    """A name for each GPU that this process may use, which is the same in other processes."""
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
    own = [name.strip() for name in visible.split(",") if name.strip() not in ("", "-1")]
    return [known.get(name, f"{socket.gethostname()}/{name}") for name in own]


def own_gpus(seen: Sequence[Sequence[str]], process: int) -> list[int]:
    """Processes that see the same GPUs share them evenly, or take turns if there are too few.

    >>> own_gpus([["a", "b", "c", "d"]] * 2, 1), own_gpus([["a", "b"], ["c", "d"]], 1)
    ([2, 3], [0, 1])
    """
    sharing = [index for index, names in enumerate(seen) if names == seen[process]]
    count, place = len(seen[process]), sharing.index(process)
    each = max(count // len(sharing), 1)
    return [index % count for index in range(place * each, (place + 1) * each) if count]


def idle_accelerators(neighbours: int) -> list[str]:
    """Warnings, for a job with so many processes on this machine."""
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
    """A CPU device has no limit of its own."""
    return (device.memory_stats() or {}).get("bytes_limit")


def input_processes(wanted: int | None, neighbours: int, platform: str = "") -> int:
    """A CPU's cores are busy with the steps."""
    import joblib

    if wanted is not None or (platform or jax.local_devices()[0].platform) == "cpu":
        return wanted or 0
    return min(max(joblib.cpu_count() // neighbours - 1, 0), _MOST_PROCESSES)
