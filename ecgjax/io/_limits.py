"""Size and memory limits. Readers check a header's claims against them before allocating."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import psutil

from ecgjax._errors import EcgjaxError

# Seven days of twelve leads at 1,000 Hz are 7.3e9 samples, and 55 GB as text.
MAX_BYTES = 128 * 2**30
MAX_SAMPLES = 2**34
MAX_DAYS = 31
MAX_CHANNELS = 512
# An ECG compresses 20-fold at best, and zeros 1,000-fold.
MAX_EXPANSION, ALWAYS_UNPACKED = 100, 2**28

_SPLIT = "cut it into several records"
_budget = ContextVar("budget", default=MAX_BYTES * 8)


@contextmanager
def memory_budget(max_bytes: int) -> Iterator[None]:
    """Cap the memory that this thread's readers may use. The default is all of the machine's."""
    token = _budget.set(max(max_bytes, ALWAYS_UNPACKED))
    try:
        yield
    finally:
        _budget.reset(token)


def check_file(path: Path) -> None:
    if not (size := path.stat().st_size):
        raise EcgjaxError("is empty; copy it again")
    if size > MAX_BYTES:
        raise EcgjaxError(f"has {_size(size)}, over the limit of {_size(MAX_BYTES)}; {_SPLIT}")


def check_shape(length: int, channels: int, fs: float | None = None) -> None:
    if channels > MAX_CHANNELS:
        raise EcgjaxError(
            f"has {channels:,} channels, over the limit of {MAX_CHANNELS}; save only the leads"
        )
    if length * channels > MAX_SAMPLES:
        raise EcgjaxError(f"has more samples than the limit of {MAX_SAMPLES:,}; {_SPLIT}")
    if fs and fs > 0 and (days := length / fs / 86_400) > MAX_DAYS:
        raise EcgjaxError(
            f"lasts {days:,.0f} days at {fs:g} Hz, over the limit of {MAX_DAYS}; correct the "
            f"sampling rate, or {_SPLIT}"
        )


def max_unpacked(packed: int) -> int:
    return min(max(ALWAYS_UNPACKED, MAX_EXPANSION * packed), MAX_BYTES, _budget.get())


def check_unpacked(unpacked: int, packed: int) -> None:
    if unpacked > (limit := max_unpacked(packed)):
        raise EcgjaxError(
            f"would unpack to more than {_size(limit)}, the limit for its size; if it is valid, "
            "save it without compression"
        )


def check_memory(needed: int) -> None:
    if needed > ALWAYS_UNPACKED and needed > (memory := memory_bytes()):
        raise EcgjaxError(
            f"needs {_size(needed)} of memory to be read whole, and there are {_size(memory)}; "
            f"{_SPLIT}, or give it to analyze or denoise as WFDB, EDF or .npy"
        )


def memory_bytes() -> int:
    """The memory limit: the smallest of physical memory, the cgroup's limit and the budget."""
    sizes = [_budget.get()]
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ValueError, OSError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes)


def free_memory_bytes() -> int:
    return min(memory_bytes(), psutil.virtual_memory().available)


def _size(count: int) -> str:
    return f"{count / 2**30:,.1f} GiB" if count >= 2**30 else f"{count / 2**20:,.0f} MiB"
