"""The cache folder and its eviction. No entry changes once it is complete."""

import os
import time
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path

from ecgjax.runtime._lock import is_claimed
from ecgjax.runtime._storage import children, files_below, in_bucket, location, remove

_MAX_UNUSED_DAYS = 30  # since the last use
REBUILDABLE_KINDS = ("prepared", "buckets", "unpacked", "digests", "compiled", "simulated")
SOURCE_DATA_KINDS = ("databases", "records")  # which runs may name as their data


def named_cache() -> Path:
    """`ECGJAX_CACHE`, or the default cache. It may be read-only, or in a bucket."""
    chosen = os.environ.get("ECGJAX_CACHE")
    return location(chosen).resolve() if chosen else _user_cache()


def cache_folder() -> Path:
    """The named cache if it is local and writable, or else the user's default cache."""
    if in_bucket(named := named_cache()):
        return _user_cache()
    return named if not named.is_dir() or os.access(named, os.W_OK) else _user_cache()


def _user_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").resolve() / "ecgjax"


def unused(kinds: Collection[str], days: float) -> Iterator[Path]:
    """The local cache entries that no job holds, and that were last used at least `days` ago."""
    for entry in (entry for kind in kinds for entry in children(cache_folder() / kind)):
        with suppress(OSError):  # another job has removed it
            is_old = time.time() - entry.stat().st_mtime >= days * 86_400
            if is_old and entry.name[0] != "." and not is_claimed(entry):
                yield entry


def evict(*kinds: str) -> None:
    with suppress(OSError):  # no permission to remove it
        for entry in unused(kinds, _MAX_UNUSED_DAYS):
            remove(entry)


def bytes_of(entry: Path) -> int:
    files = files_below(entry).values() if entry.is_dir() else [entry]
    return sum(file.stat().st_size for file in files)
