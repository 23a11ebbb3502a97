"""Keeps freed memory in the process."""

import ctypes
import os
import platform

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8


def keep_freed_memory() -> None:
    """Make glibc reuse large blocks instead of returning them to the kernel.

    On a CPU, XLA allocates its scratch space anew for every step, and faulting those pages in
    again is a large part of the step. This changes the whole process, so commands call it and
    the library does not. It must run before JAX starts its threads.
    """
    tuned_by_user = any(name.startswith("MALLOC_") for name in os.environ)
    if platform.libc_ver()[0] != "glibc" or tuned_by_user:
        return
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(_M_ARENA_MAX, 1)  # only the main arena can hold blocks above 64 MB
    mallopt(_M_MMAP_MAX, 0)
    mallopt(_M_TRIM_THRESHOLD, -1)
