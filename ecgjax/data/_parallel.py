"""Reading a folder's records on all cores."""

import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

import psutil

from ecgjax._errors import EcgjaxError
from ecgjax._files import printable
from ecgjax.runtime._garbage import collect_seldom

T = TypeVar("T")
Chunk = Sequence[tuple[str, str]]  # ids and paths

_PARALLEL_FROM = 400  # records; for fewer, starting workers costs more than it saves
_CHUNKS_PER_WORKER, _CHUNK_BYTES, _MAX_CHUNK_RECORDS = 3, 2**21, 64
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Otherwise glibc returns each record's arrays to the system, and the next one's fault in again.
_KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**24), "MALLOC_TRIM_THRESHOLD_": str(2**26)}
_ON_ONE_CORE = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1", "PJRT_NPROC": "1"}

_ahead: dict[Callable[[], None] | None, Any] = {}  # pools, by how their workers start


def read_all(
    files: Mapping[str, Path],
    read: Callable[[str, Path], T],
    bytes_of: Callable[[T], int],
    per_worker: int = 0,
    start: Callable[[], None] | None = None,
) -> Iterator[T]:
    """Yield `read(name, path)` in order. Few chunks are in flight, so signals cannot pile up.

    There is a worker for each `per_worker` files, up to one for each core. Each calls `start`.
    """
    records = iter(files.items())
    if (workers := workers_for(len(files), per_worker)) == 1:
        yield from (read(*record) for record in records)
        return
    pending: deque[tuple[Chunk, Future[list[T]]]] = deque()
    size, left, pool = 1, len(files), _ahead.pop(start, None) or _pool(workers, start)
    try:
        while True:
            while left and len(pending) < _CHUNKS_PER_WORKER * workers:
                size = min(size, 1 + left // (_CHUNKS_PER_WORKER * workers))  # to end together
                chunk = [(name, str(path)) for name, path in islice(records, size)]
                left -= len(chunk)
                pending.append((chunk, _submit(pool, read, chunk)))
            if not pending:
                return
            try:
                outcomes = pending[0][1].result()
                pending.popleft()
            except BrokenExecutor:
                pool.shutdown(kill_workers=True)
                yield from _one_by_one(read, [record for chunk, _ in pending for record in chunk])
                pool = _pool(workers, start)
                pending.clear()
                continue
            largest = max(1, *map(bytes_of, outcomes))
            size = min(max(_CHUNK_BYTES // largest, 1), 2 * size, _MAX_CHUNK_RECORDS)
            yield from outcomes
    finally:
        pool.shutdown(kill_workers=True)


def workers_for(files: int, per_worker: int = 0) -> int:
    """With 1, this process reads them itself."""
    if (wanted := 1 + files // (per_worker or _PARALLEL_FROM)) == 1:
        return 1
    import joblib  # which a short command does without

    return min(joblib.cpu_count(), wanted)


@contextmanager
def started_ahead(files: int, per_worker: int, start: Callable[[], None]) -> Iterator[None]:
    """Start the workers of a `read_all` to come, so that they import while this process does."""
    if (workers := workers_for(files, per_worker)) > 1:
        _ahead[start] = _pool(workers, start)
        first = _ahead[start].submit(int)  # which starts them all
        while not (first.running() or first.done()):  # or loky's thread would fail at a shutdown
            time.sleep(0.001)
    try:
        yield
    finally:
        if unused := _ahead.pop(start, None):
            unused.shutdown(kill_workers=True)


def _pool(workers: int, start: Callable[[], None] | None) -> Any:
    from joblib.externals.loky import ProcessPoolExecutor

    environment, arguments = _ONE_THREAD | _ON_ONE_CORE | _KEEP_MEMORY, (os.getpid(), start)
    return ProcessPoolExecutor(workers, initializer=_start, initargs=arguments, env=environment)


def _start(parent: int, start: Callable[[], None] | None) -> None:
    """Leave Ctrl-C to the command, and end with it even if it is killed."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            while psutil.Process(parent).status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
    collect_seldom()
    if start:
        start()


def _submit(pool: Executor, read: Callable[[str, Path], T], chunk: Chunk) -> Future[list[T]]:
    try:
        return pool.submit(_read_chunk, read, chunk)
    except BrokenExecutor as error:
        failed: Future[list[T]] = Future()
        failed.set_exception(error)
        return failed


def _one_by_one(read: Callable[[str, Path], T], chunk: Chunk) -> Iterator[T]:
    """Read again what a killed process had in hand, so that a second kill names its file."""
    with _pool(1, None) as pool:
        for record in chunk:
            try:
                yield from _submit(pool, read, [record]).result()
            except BrokenExecutor:
                raise EcgjaxError(
                    f"{printable(record[1])}: the process that read it was killed, perhaps for "
                    "lack of memory; give the job more, or move the file away"
                ) from None


def _read_chunk(read: Callable[[str, Path], T], chunk: Chunk) -> list[T]:
    return [read(name, Path(file)) for name, file in chunk]
