"""Grain's worker processes, made safe for a training that is signalled or killed."""

import itertools
import multiprocessing
import os
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cached_property
from types import ModuleType
from typing import Any

import grain
import numpy as np

from ecgjax._errors import JobFailed

_PREFETCH = 2  # batches that each process prefetches
_ENVIRONMENT = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1") | {
    "JAX_PLATFORMS": "cpu"
}


@contextmanager
def in_processes(batches: grain.MapDataset, processes: int) -> Iterator[Iterator[Any]]:
    """Make the batches in worker processes, round-robin. All batches must have the same shapes."""
    if not len(batches):
        yield iter(())
        return
    options = grain.MultiprocessingOptions(processes, per_worker_buffer_size=_PREFETCH)
    with _shared_file() as path:
        ring = _Ring(path, batches[0], _PREFETCH * processes)
        # Grain shards a data set's source, which must be the batches and not their examples.
        puts = grain.MapDataset.range(len(batches)).map(lambda at: ring.put(at, batches[at]))
        plain = puts.to_iter_dataset(grain.ReadOptions(0, 0))
        with closing(iter(plain.mp_prefetch(options, worker_init_fn=_init_worker))) as stream:
            taken = map(ring.take, _checked(stream))
            try:
                with _worker_environment():
                    first = list(itertools.islice(taken, processes))
                yield itertools.chain(first, taken)
            finally:
                ring.release()


class _Ring:
    """A ring buffer of batches in shared memory. Grain would map new memory for each batch, which
    takes longer than making the batch does, and needs a large /dev/shm."""

    def __init__(self, path: str, like: dict[str, np.ndarray], slots: int) -> None:
        slot = np.dtype([(key, x.dtype, x.shape) for key, x in like.items()], align=True)
        self._path, self._slots, self._keys = path, slots, list(like)
        self._layout = np.dtype([("taken", np.int64), ("slots", slot, (slots,))], align=True)
        os.truncate(path, self._layout.itemsize)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_memory"}

    @cached_property
    def _memory(self) -> np.ndarray:
        return np.asarray(np.memmap(self._path, self._layout, "r+", shape=()))

    def put(self, index: int, batch: dict[str, np.ndarray]) -> int:
        while index >= self._memory["taken"] + self._slots:
            time.sleep(0.001)
        for key in self._keys:
            self._memory["slots"][key][index % self._slots] = batch[key]
        return index

    def take(self, index: int) -> dict[str, np.ndarray]:
        batch = {key: self._memory["slots"][key][index % self._slots].copy() for key in self._keys}
        self._memory["taken"] = index + 1
        return batch

    def release(self) -> None:
        """Unblock any worker that is waiting for a free slot."""
        self._memory["taken"] = 2**62


@contextmanager
def _shared_file() -> Iterator[str]:
    """The path of a temporary file. On Linux it is a memfd, so a kill leaves nothing behind."""
    if hasattr(os, "memfd_create"):
        with os.fdopen(os.memfd_create("batches")) as memory:
            yield f"/proc/{os.getpid()}/fd/{memory.fileno()}"
    else:
        with tempfile.NamedTemporaryFile() as file:
            yield file.name


def _checked(stream: Iterator[Any]) -> Iterator[Any]:
    try:
        yield from stream
    except RuntimeError as error:
        if "terminated unexpectedly" not in str(error):
            raise
        raise JobFailed(
            "a process that makes batches has died; give the job more memory, or "
            "set train.processes=0, and run the same command again"
        ) from None


@contextmanager
def _worker_environment() -> Iterator[None]:
    """Keep new workers from running the user's script again, or starting a thread per core."""
    main, before = sys.modules["__main__"], {key: os.environ.get(key) for key in _ENVIRONMENT}
    sys.modules["__main__"] = ModuleType("__main__")
    os.environ.update(_ENVIRONMENT)
    try:
        yield
    finally:
        sys.modules["__main__"] = main
        for key, value in before.items():
            if value is None:
                del os.environ[key]
            else:
                os.environ[key] = value


def _init_worker(_index: int, _count: int) -> None:
    """Ignore the signals that a launcher sends to all, so the trainer can save. Exit with it."""
    from ecgjax.runtime._heap import keep_freed_memory

    def end_with(trainer: Any) -> None:
        trainer.join()
        os._exit(1)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=end_with, args=[multiprocessing.parent_process()], daemon=True).start()
    keep_freed_memory()
