"""Local copies of records and tables in a bucket, since readers seek in files and map them."""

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

_AT_ONCE = 512  # objects


def mirrored_folder(folder: Any) -> Path:
    """With the label tables above it. Only what has changed is fetched."""
    if not in_bucket(folder):
        return folder
    bucket = folder.parents[-3] if len(folder.parts) > 3 else folder  # after "/" and "gs"
    above = [place for place in folder.parents[:LEVELS_ABOVE] if place.is_relative_to(bucket)]
    stamps = {folder / name: stamp for name, stamp in folder.objects().items()}
    beside: list[Any] = [path for place in above for path in children(place)]
    stamps |= {path: path.stamp() for path in beside if path.name in TABLE_NAMES}
    names = {path.relative_to(bucket).as_posix(): stamp for path, stamp in stamps.items()}
    return _mirror(folder, bucket, names).joinpath(*folder.parts[3:])


def mirrored_file(file: Any) -> Path:
    if not in_bucket(file):
        return file.absolute()
    return _mirror(file, file.parent, {file.name: file.stamp()}) / file.name


def _mirror(subject: Path, base: Any, stamps: Mapping[str, str]) -> Path:
    """A folder with the objects of these names below `base`, and no others."""
    evict("buckets")
    home = cache_folder() / "buckets" / hashlib.sha256(str(subject).encode()).hexdigest()[:20]
    copy, had = home / base.name, {}
    # An object's name may be anything, and must not lead out of the copy.
    wanted = {n: stamp for n, stamp in stamps.items() if not {"", ".", ".."} & {*n.split("/")}}
    with locked(home):
        with suppress(OSError, ValueError):
            had = json.loads((home / ".stamps").read_bytes())
        had = {n: s for n, s in had.items() if wanted.get(n) == s and (copy / n).exists()}
        for file in list(filter(Path.is_file, copy.rglob("*"))):
            if file.relative_to(copy).as_posix() not in had:
                file.unlink()
        write_json(home / ".stamps", had)
        if missing := [name for name in wanted if name not in had]:
            with progress("fetching", len(missing)) as advance:
                for start in range(0, len(missing), _AT_ONCE):
                    names = missing[start : start + _AT_ONCE]
                    base.fetch({name: str(copy / name) for name in names})
                    advance(len(names), "files")
            write_json(home / ".stamps", wanted)
    return copy
