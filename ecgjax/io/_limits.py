"""Size and memory limits. Readers check a header's claims against them before allocating."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import psutil

from ecgjax._errors import EcgjaxError
from ecgjax.config._data_keys import Preprocess
from ecgjax.runtime._cgroups import memory_limits

# Seven days of twelve leads at 1,000 Hz are 7.3e9 samples, and 55 GB as text.
MAX_BYTES = 128 * 2**30
MAX_SAMPLES = 2**34
MAX_DAYS = 31
MAX_CHANNELS = 512
MIN_FS, MAX_FS = 10, 100_000
# For a model of whole records: 46 minutes of twelve leads at 500 Hz.
MAX_WHOLE_SAMPLES = 2**24
# An ECG compresses 20-fold at best, and zeros 1,000-fold.
MAX_EXPANSION, ALWAYS_UNPACKED = 100, 2**28

_SPLIT = "cut it into several records"
_budget = ContextVar("budget", default=MAX_BYTES * 8)
_resampled_to = ContextVar[float | None]("resampled_to", default=None)  # samples a second


@contextmanager
def memory_budget(max_bytes: int) -> Iterator[None]:
    """Cap the memory that this thread's readers may use. The default is all of the machine's."""
    token = _budget.set(max(max_bytes, ALWAYS_UNPACKED))
    try:
        yield
    finally:
        _budget.reset(token)


@contextmanager
def limit_whole_records(settings: Iterable[Preprocess] = ()) -> Iterator[None]:
    """Refuse a record whose length, as read or after `settings`, could cost a job its memory."""
    token = _resampled_to.set(max((x.fs * len(x.leads) for x in settings), default=0))
    try:
        yield
    finally:
        _resampled_to.reset(token)


def check_whole(length: int, channels: int, fs: float) -> None:
    if (resampled := _resampled_to.get()) is None:
        return
    if length / fs > (longest_s := MAX_WHOLE_SAMPLES / max(fs * channels, resampled)):
        raise EcgjaxError(
            f"is too long to take whole among other records: it lasts {length / fs / 60:,.0f} min, "
            f"and the limit is {longest_s / 60:,.0f}; {_SPLIT}, or give it to analyze"
        )


def check_rate(fs: float) -> None:
    if not MIN_FS <= fs <= MAX_FS:
        raise EcgjaxError(
            f"the sampling rate is {fs:g} Hz, and must be {MIN_FS} to {MAX_FS:,} Hz; correct it"
        )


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
    """The memory limit: the smallest of physical memory, the cgroups' limits and the budget."""
    sizes = [_budget.get(), *memory_limits()]
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(sizes)


def free_memory_bytes() -> int:
    return min(memory_bytes(), psutil.virtual_memory().available)


def _size(count: int) -> str:
    return f"{count / 2**30:,.1f} GiB" if count >= 2**30 else f"{count / 2**20:,.0f} MiB"
