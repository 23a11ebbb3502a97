"""How a command's process uses its CPU. docs/speed.md says what each setting is worth.

Importing the library changes none of this.
"""

import ctypes
import functools
import os
import platform
from contextlib import suppress
from typing import Any

import flax.linen as nn
import jax
import joblib

from ecgjax.config._schema import Train

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3  # glibc's names for them
# Larger blocks go back to the system: if kept, gigabytes of scratch space fragment the heap.
_KEPT = {_TRIM_THRESHOLD: -1, _TOP_PAD: 2**26, _MMAP_THRESHOLD: 2**25}
_COMPILED = "/jax/core/compile/backend_compile_duration"
_LEAST_SHARE = 16  # examples on a device; with fewer, its products are too thin


@functools.cache
def keep_freed_memory() -> None:
    """Let each step and each record find the pages of the last, instead of faulting in new ones."""
    if platform.libc_ver()[0] != "glibc":
        return
    libc = ctypes.CDLL(None)
    for parameter, value in _KEPT.items():
        libc.mallopt(parameter, value)

    def return_the_compilers(event: str, *_: Any, **__: Any) -> None:
        if event == _COMPILED:
            libc.malloc_trim(0)

    jax.monitoring.register_event_duration_secs_listener(return_the_compilers)


def tune_lone_process(devices: int = 1) -> None:
    """For a job of one process, before JAX starts. Accelerators are not affected."""
    chosen = jax.config.values["jax_num_cpu_devices"] > 0
    if devices > 1 and not chosen and "device_count" not in os.environ.get("XLA_FLAGS", ""):
        with suppress(RuntimeError):  # JAX has started
            jax.config.update("jax_num_cpu_devices", devices)


def devices_for(model: nn.Module, settings: Train) -> int:
    """One, whose operations use all cores. A long scan uses only one, so each core gets a share."""
    if not getattr(model, "STEPS_THROUGH_SAMPLES", False):
        return 1
    examples = settings.batch_size // settings.accumulate
    most = max(min(joblib.cpu_count(), examples // _LEAST_SHARE), 1)
    return max(count for count in range(1, most + 1) if examples % count == 0)
