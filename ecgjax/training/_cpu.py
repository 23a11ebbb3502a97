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
from ecgjax.nn._conv import on_cpu

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3  # glibc's names for them
_KEPT = (
    (_TRIM_THRESHOLD, -1),
    (_TOP_PAD, 2**26),
    (_MMAP_THRESHOLD, 2**25),  # the most before glibc 2.35, which refuses the next
    (_MMAP_THRESHOLD, 2**30),  # and no more: the heap may come to hold a kept block twice over
)
_GAP_BYTES = 2**28
_COMPILED = "/jax/core/compile/backend_compile_duration"
_ASYNC = "jax_cpu_enable_async_dispatch"
_LEAST_SHARE = 16  # examples on a device; with fewer, its products are too thin


@functools.cache
def keep_freed_memory() -> None:
    """Let each step and each record find the pages of the last, instead of faulting in new ones."""
    if platform.libc_ver()[0] != "glibc":
        return
    libc = ctypes.CDLL(None)
    for parameter, value in _KEPT:
        libc.mallopt(parameter, value)
    # A gap below a block that stays, both untouched. Small blocks go there, and not above a step's
    # scratch space, whose place they would leave just too tight for the next step's.
    libc.malloc.restype = ctypes.c_void_p
    gap, _ = libc.malloc(_GAP_BYTES), libc.malloc(2**24)
    libc.free(ctypes.c_void_p(gap))

    def return_the_compilers(event: str, *_: Any, **__: Any) -> None:
        if event == _COMPILED:
            libc.malloc_trim(0)

    jax.monitoring.register_event_duration_secs_listener(return_the_compilers)


def tune_lone_process(devices: int = 1) -> None:
    """For a job of one process, before JAX starts. Accelerators are not affected."""
    # XLA allocates a step's scratch space anew each time, on the thread that starts the step.
    # Only the main thread's heap can keep more than 64 MB.
    if _ASYNC.upper() not in os.environ:
        jax.config.update(_ASYNC, False)
    chosen = jax.config.values["jax_num_cpu_devices"] > 0
    if devices > 1 and not chosen and "device_count" not in os.environ.get("XLA_FLAGS", ""):
        with suppress(RuntimeError):  # JAX has started
            jax.config.update("jax_num_cpu_devices", devices)


def arrived(inputs: Any) -> Any:
    """A step whose inputs are still being copied would start on another thread all the same."""
    inline = on_cpu() and not jax.config.values[_ASYNC]
    return jax.block_until_ready(inputs) if inline else inputs


def devices_for(model: nn.Module, settings: Train) -> int:
    """One, whose operations use all cores. A long scan uses only one, so each core gets a share."""
    if not getattr(model, "STEPS_THROUGH_SAMPLES", False):
        return 1
    examples = settings.batch_size // settings.accumulate
    most = max(min(joblib.cpu_count(), examples // _LEAST_SHARE), 1)
    return max(count for count in range(1, most + 1) if examples % count == 0)
