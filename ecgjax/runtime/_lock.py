"""Keeping two jobs from writing to one folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from ecgjax._errors import EcgjaxError


@contextmanager
def locked(folder: Path, refusal: str | None = None) -> Iterator[None]:
    """Wait for the lock, or with a `refusal`, raise that if another job has it.

    The system frees the lock when its process ends, however that happens.
    """
    folder.mkdir(parents=True, exist_ok=True)
    try:
        held = FileLock(folder / ".lock").acquire(blocking=refusal is None)
    except Timeout:
        raise EcgjaxError(f"{folder}: {refusal}") from None
    with held:
        yield
