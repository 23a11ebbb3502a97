"""Runs each contender in a separate process, to isolate its allocator, threads and peak memory."""

import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from pathlib import Path
from typing import Any
from unittest.mock import patch

_TURN_S = 1
_KEEPS_MEMORY = {"MALLOC_TRIM_THRESHOLD_": "-1", "MALLOC_MMAP_MAX_": "0"}  # for glibc
_HUGE_PAGES = {"GLIBC_TUNABLES": "glibc.malloc.hugetlb=1"}

_call: Callable[[], object]


def _side(framework: str) -> Any:
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # a GPU is shared
    return import_module("versus.ours" if framework == "ecgjax" else "versus.theirs")


def _run(framework: str, name: str, *arguments: Any) -> Any:
    return getattr(_side(framework), name)(*arguments)


def _begin(framework: str, name: str, *arguments: Any) -> float:
    global _call
    _call = _run(framework, name, *arguments)
    return _turn(0)


def _turn(least_s: float) -> float:
    start, calls = time.perf_counter(), 0
    while not calls or time.perf_counter() - start < least_s:
        _call()
        calls += 1
    return (time.perf_counter() - start) / calls


def _resident_peak() -> int:
    if sys.platform == "linux":  # where getrusage counts the parent's peak too
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


class Worker:
    def __init__(
        self, framework: str, keeps_memory: bool = False, huge_pages: bool = False
    ) -> None:
        self._framework = framework
        self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        allocator = (_KEEPS_MEMORY if keeps_memory else {}) | (_HUGE_PAGES if huge_pages else {})
        with patch.dict(os.environ, allocator):
            self._pool.submit(int).result()  # which starts the process

    def run(self, name: str, *arguments: Any) -> Any:
        """A function of this framework's side."""
        return self._pool.submit(_run, self._framework, name, *arguments).result()

    def begin(self, name: str, *arguments: Any) -> float:
        """Take up the call that this function makes. Gives the seconds of its first use."""
        return self._pool.submit(_begin, self._framework, name, *arguments).result()

    def turn(self) -> float:
        """Seconds per call, over one call or a second of them, right after an untimed one.

        A virtual machine hands idle pages to its host, so a step after a pause is not a loop's.
        """
        self._pool.submit(_turn, 0).result()
        return self._pool.submit(_turn, _TURN_S).result()

    def peak_bytes(self) -> int:
        return self.run("device_peak") or self._pool.submit(_resident_peak).result()

    def close(self) -> None:
        self._pool.shutdown()
