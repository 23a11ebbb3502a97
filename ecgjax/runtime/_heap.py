"""Commands tune glibc's allocator, so that a CPU step reuses the memory pages of the last one.

XLA allocates a step's scratch space anew each time, and the page faults take 10 to 40 % of the
step. So glibc is told to keep freed memory. The heap is trimmed after each compilation, and
whenever the scratch space is about to move.

Only the main thread's heap can keep more than 64 MB, so a single-process job dispatches its steps
synchronously; `JAX_CPU_ENABLE_ASYNC_DISPATCH=true` undoes that. A scan uses one core, so the LSTM
denoiser gets a CPU device for each core; `JAX_NUM_CPU_DEVICES=1` undoes that.

The library does none of this, so `ecgjax.train` on a CPU is slower than the command.
"""

import ctypes
import functools
import os
import platform
from collections.abc import Callable
from typing import Any

import jax

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_MAX = -1, -2, -4  # glibc's names for them
_THREAD_HEAP_BYTES, _GAP_BYTES = 2**26, 2**28
_ALIGNING_BYTES = 128  # what glibc asks for on top, to align a block
_COMPILED = "/jax/core/compile/backend_compile_duration"
_ASYNC = "jax_cpu_enable_async_dispatch"


@functools.cache
def _glibc() -> ctypes.CDLL | None:
    if platform.libc_ver()[0] != "glibc":
        return None
    libc = ctypes.CDLL(None)
    libc.malloc.argtypes, libc.malloc.restype = [ctypes.c_size_t], ctypes.c_void_p
    libc.free.argtypes, libc.malloc_trim.argtypes = [ctypes.c_void_p], [ctypes.c_size_t]
    return libc


@functools.cache
def keep_freed_memory() -> None:
    """Stop glibc from returning freed memory. Commands call this, and the library does not."""
    if not (libc := _glibc()):
        return
    for parameter, value in ((_TRIM_THRESHOLD, -1), (_TOP_PAD, _THREAD_HEAP_BYTES), (_MMAP_MAX, 0)):
        libc.mallopt(parameter, value)
    # A gap below a block that stays, both untouched. Small blocks go there, and not right above
    # the scratch space, whose place they would leave just too tight for the next step's.
    gap, _ = libc.malloc(_GAP_BYTES), libc.malloc(_GAP_BYTES // 16)
    libc.free(gap)

    def trim_heap_after_compile(event: str, *_: Any, **__: Any) -> None:
        if event == _COMPILED:
            libc.malloc_trim(0)

    jax.monitoring.register_event_duration_secs_listener(trim_heap_after_compile)


def start_steps_inline() -> None:
    """Dispatch CPU steps synchronously. Call it before JAX starts, in a single-process job."""
    if _ASYNC.upper() not in os.environ:
        jax.config.update(_ASYNC, False)


class Reusing:
    """A jitted function that trims the heap when its scratch space moves, to lower peak memory."""

    def __init__(self, jitted: Callable[..., Any], platform: str) -> None:
        self._is_on_cpu = platform == "cpu"
        self.jitted: Any = jitted
        self._bytes: dict[tuple[Any, ...], int] = {}  # by the arguments' shapes
        self._address = 0

    def __call__(self, *arguments: Any) -> Any:
        libc = _glibc()
        if libc and self._is_on_cpu and not jax.config.read(_ASYNC):
            # While an input is being copied, the step would start on another thread all the same.
            jax.block_until_ready(arguments)
            size = self._scratch_bytes(arguments) + _ALIGNING_BYTES
            address = libc.malloc(size) or 0
            libc.free(address)
            if abs(address - self._address) > max(size // 8, _THREAD_HEAP_BYTES):
                libc.malloc_trim(0)  # it is about to move, so the old pages go back first
                self._address = address
        return self.jitted(*arguments)

    def _scratch_bytes(self, arguments: tuple[Any, ...]) -> int:
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(arguments))
        if shapes not in self._bytes:
            compiled = self.jitted.lower(*arguments).compile()  # which the call then finds
            self._bytes[shapes] = compiled.memory_analysis().temp_size_in_bytes
        return self._bytes[shapes]
