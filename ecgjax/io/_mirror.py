"""Local mirrors of records and tables in a bucket, since readers need to seek and mmap."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ecgjax._files import write_json
from ecgjax._progress import progress
from ecgjax.io.labels._of_record import LEVELS_ABOVE, TABLE_NAMES
from ecgjax.runtime._cache import cache_folder, evict
from ecgjax.runtime._lock import locked
from ecgjax.runtime._storage import children, in_bucket

_FETCH_BATCH = 512  # objects


def mirrored_folder(folder: Any) -> Path:
    """Mirror a bucket folder and the label tables above it. Only changed objects are fetched."""
    if not in_bucket(folder):
        return folder
    bucket = folder.parents[-3] if len(folder.parts) > 3 else folder  # after "/" and "gs"
    above = [parent for parent in folder.parents[:LEVELS_ABOVE] if parent.is_relative_to(bucket)]
    stamps = {folder / name: stamp for name, stamp in folder.objects().items()}
    candidates: list[Any] = [path for parent in above for path in children(parent)]
    stamps |= {path: path.stamp() for path in candidates if path.name in TABLE_NAMES}
    names = {path.relative_to(bucket).as_posix(): stamp for path, stamp in stamps.items()}
    return _mirror(folder, bucket, names).joinpath(*folder.parts[3:])


def mirrored_file(file: Any) -> Path:
    if not in_bucket(file):
        return file.absolute()
    return _mirror(file, file.parent, {file.name: file.stamp()}) / file.name


def _mirror(source: Path, base: Any, stamps: Mapping[str, str]) -> Path:
    """Sync a cache folder to hold exactly the objects below `base` that `stamps` names."""
    evict("buckets")
    home = cache_folder() / "buckets" / hashlib.sha256(str(source).encode()).hexdigest()[:20]
    copy, cached = home / base.name, {}
    # Object names are arbitrary, and must not escape the mirror folder.
    wanted = {n: stamp for n, stamp in stamps.items() if not {"", ".", ".."} & {*n.split("/")}}
    with locked(home):
        with suppress(OSError, ValueError):
            cached = json.loads((home / ".stamps").read_bytes())
        cached = {n: s for n, s in cached.items() if wanted.get(n) == s and (copy / n).exists()}
        for file in list(filter(Path.is_file, copy.rglob("*"))):
            if file.relative_to(copy).as_posix() not in cached:
                file.unlink()
        write_json(home / ".stamps", cached)
        if missing := [name for name in wanted if name not in cached]:
            with progress("fetching", len(missing)) as advance:
                for start in range(0, len(missing), _FETCH_BATCH):
                    names = missing[start : start + _FETCH_BATCH]
                    base.fetch({name: str(copy / name) for name in names})
                    advance(len(names), "files")
            write_json(home / ".stamps", wanted)
    return copy
