"""Reading a folder's records on all cores."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from itertools import islice
from pathlib import Path
from typing import TypeVar

import joblib
from joblib.externals.loky import ProcessPoolExecutor

T = TypeVar("T")

_PARALLEL_FROM = 400  # records; for fewer, starting workers costs more than it saves
_CHUNKS_PER_WORKER, _CHUNK_BYTES, _MAX_CHUNK_RECORDS = 3, 2**21, 64
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def read_all(
    files: Mapping[str, Path], read: Callable[[str, Path], T], bytes_of: Callable[[T], int]
) -> Iterator[T]:
    """Yield `read(name, path)` in order. Few chunks are in flight, so signals cannot pile up."""
    records = iter(files.items())
    workers = min(joblib.cpu_count(), 1 + len(files) // _PARALLEL_FROM)
    if workers == 1:
        yield from (read(*record) for record in records)
        return
    pending: deque[Future[list[T]]] = deque()
    size = 1
    pool = ProcessPoolExecutor(workers, env=_ONE_THREAD)
    try:
        while True:
            while len(pending) < _CHUNKS_PER_WORKER * workers and (
                chunk := [(name, str(path)) for name, path in islice(records, size)]
            ):
                pending.append(pool.submit(_read_chunk, read, chunk))
            if not pending:
                return
            outcomes = pending.popleft().result()
            largest = max(1, *map(bytes_of, outcomes))
            size = min(max(_CHUNK_BYTES // largest, 1), 2 * size, _MAX_CHUNK_RECORDS)
            yield from outcomes
    finally:
        pool.shutdown(kill_workers=True)


def _read_chunk(read: Callable[[str, Path], T], chunk: Sequence[tuple[str, str]]) -> list[T]:
    return [read(name, Path(file)) for name, file in chunk]
