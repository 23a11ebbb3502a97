"""Examining and measuring many files, on all cores."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from ecgjax._errors import EcgjaxError, describe, naming
from ecgjax._files import printable
from ecgjax.config._data_keys import Hints
from ecgjax.data._parallel import read_all, started_ahead, workers_for
from ecgjax.io._read import read_among
from ecgjax.measurement._intervals import MedianBeat
from ecgjax.measurement._measure import Measurement, measure_examined
from ecgjax.measurement._quality import examine

T = TypeVar("T")
Draw = Callable[[MedianBeat | None, Measurement], None]

_FILES_PER_WORKER = 150  # for fewer, its start costs more than it saves
_for_good = ExitStack()


def on_all_cores(
    files: Sequence[Path], work: Callable[[Path], T], bytes_of: Callable[[T], int] = lambda _: 0
) -> Iterator[T]:
    """`work` on each file, in order. Workers run the checks' small networks on their CPU core."""
    numbered = {str(index): file for index, file in enumerate(files)}
    return read_all(numbered, partial(_work_on, work), bytes_of, _FILES_PER_WORKER, _start_worker)


def workers_ahead(files: int) -> AbstractContextManager[None]:
    """Start the workers of `on_all_cores` now."""
    return started_ahead(files, _FILES_PER_WORKER, _start_worker)


def _work_on(work: Callable[[Path], T], _name: str, file: Path) -> T:
    return work(file)


def _start_worker() -> None:
    from ecgjax.runtime._compile_cache import compile_cache
    from ecgjax.runtime._heap import keep_freed_memory

    keep_freed_memory()
    _for_good.enter_context(compile_cache())


def error_text(file: Path, error: Exception) -> str:
    """The `error` of a file's row."""
    is_too_large = isinstance(error, MemoryError)
    cause = "does not fit the memory; cut it up" if is_too_large else describe(error)
    return printable(str(naming(file, EcgjaxError(cause.removeprefix(f"{file.stem}: ")))))


def measure_files(
    count: int, hints: Hints, draw: Draw | None, files: Sequence[Path]
) -> Iterator[dict[str, Any]]:
    """The rows of some of a command's `count` files. With workers, this process needs no JAX."""
    with ExitStack() as here:
        if workers_for(len(files), _FILES_PER_WORKER) == 1:
            from ecgjax.runtime._compile_cache import compile_cache
            from ecgjax.runtime._cpu import starting_quickly

            here.enter_context(compile_cache())
            here.enter_context(starting_quickly(count))
        yield from on_all_cores(files, partial(_measure_file, count, hints, draw))


def _measure_file(count: int, hints: Hints, draw: Draw | None, file: Path) -> dict[str, Any]:
    """The row of one of `count` files, as `ecgjax measure --json` prints it after `record`."""
    row: dict[str, Any] = {"file": printable(str(file))}
    try:
        record = read_among(count, file, hints)
        measurement, beat = measure_examined(seen := examine(record))
        row |= measurement.to_dict() | {"warnings": list(seen.repaired.record.warnings)}
        row["device_measurements"] = dict(record.device_measurements)
        if draw:
            draw(beat, measurement)
    except (EcgjaxError, MemoryError) as error:
        row["error"] = error_text(file, error)
    return row
