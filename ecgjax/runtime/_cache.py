"""The cache's place, and clearing it out. No entry changes once it is complete."""

import os
import time
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path

from ecgjax.runtime._lock import is_claimed
from ecgjax.runtime._storage import children, files_below, in_bucket, location, remove

KEPT_DAYS = 30  # since the last use
MADE_AGAIN = ("prepared", "buckets", "unpacked", "digests", "compiled", "simulated")
GIVEN = ("databases", "records")  # which runs may name as their data


def named_cache() -> Path:
    """It may be read-only, or in a bucket."""
    chosen = os.environ.get("ECGJAX_CACHE")
    return location(chosen).resolve() if chosen else _own_cache()


def cache_folder() -> Path:
    """The named cache if this machine can write to it, and else the user's own."""
    if in_bucket(named := named_cache()):
        return _own_cache()
    return named if not named.is_dir() or os.access(named, os.W_OK) else _own_cache()


def _own_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").resolve() / "ecgjax"


def unused(kinds: Collection[str], days: float) -> Iterator[Path]:
    """The local entries that no job has used for so long, or is using."""
    for entry in (entry for kind in kinds for entry in children(cache_folder() / kind)):
        with suppress(OSError):  # another job has removed it
            is_old = time.time() - entry.stat().st_mtime >= days * 86_400
            if is_old and entry.name[0] != "." and not is_claimed(entry):
                yield entry


def evict(*kinds: str) -> None:
    with suppress(OSError):  # not ours to remove
        for entry in unused(kinds, KEPT_DAYS):
            remove(entry)


def bytes_of(entry: Path) -> int:
    files = files_below(entry).values() if entry.is_dir() else [entry]
    return sum(file.stat().st_size for file in files)
