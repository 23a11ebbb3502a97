"""Finding the records in folders."""

import hashlib
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ecgjax._errors import EcgjaxError, brief
from ecgjax._files import printable
from ecgjax.io._archives import unpacked_folder
from ecgjax.io._mirror import mirrored_file, mirrored_folder
from ecgjax.io._names import bare
from ecgjax.io.formats._containers import holds_one_record, members
from ecgjax.io.formats._detection import NAMES, records_among
from ecgjax.io.labels._of_record import is_table
from ecgjax.io.labels._ptbxl import NATIVE_NAME
from ecgjax.runtime._cache import cache_folder
from ecgjax.runtime._storage import location


@dataclass(frozen=True)
class Listing:
    folders: tuple[Path, ...]
    on_disk: tuple[Path, ...]  # the same, or the copies of those in a bucket
    records: dict[str, Path]  # by id, in natural order
    tables: tuple[Path, ...]  # of labels
    files: tuple[Path, ...]  # the records' and those beside them, without the tables
    stamp: str  # changes whenever a file beside a record does, or is moved

    def __str__(self) -> str:
        return printable(", ".join(map(str, self.folders)))

    def digest(self) -> str:
        """Of the files' names and bytes, wherever they lie. It is worked out once for a stamp."""
        memo = cache_folder() / "digests" / self.stamp
        with suppress(OSError):
            if len(known := memo.read_text()) == 64:
                return known
        whole = hashlib.sha256("\n".join(self.records).encode())
        for file in self.files:
            whole.update(os.fsencode(file.name) + _content_digest(file))
        with suppress(OSError):
            memo.parent.mkdir(parents=True, exist_ok=True)
            memo.write_text(whole.hexdigest())
        return whole.hexdigest()


def list_records(paths: Sequence[Path]) -> Listing:
    """Every record below `paths`. Its id is its name, with as much of its path as sets it apart."""
    folders = tuple(dict.fromkeys(location(path).resolve() for path in paths))
    for folder in folders:
        if not folder.is_dir() and not _is_archive(folder):
            cause = "is a file, not a folder" if folder.exists() else "no such folder"
            raise EcgjaxError(f"{folder}: {cause}; give --data a folder of ECG records")

    on_disk = tuple(map(_on_disk, folders))
    found: list[Path] = []
    beside: list[Path] = []
    tables: list[Path] = []
    stamp = hashlib.sha256()
    seen: set[Path] = set()
    for files in (files for folder in on_disk for files in _walk(folder, seen)):
        tables += [file for file in files if is_table(file)]
        if records := _records_in(files):
            found += records
            beside += [file for file in files if not is_table(file)]
            for file in files:
                stamp.update(_stamp(file))

    by_id = _by_id(_without_coarse_twins(found))
    listing = Listing(folders, on_disk, by_id, tuple(tables), tuple(beside), stamp.hexdigest())
    if not found:
        raise EcgjaxError(f"{listing}: no usable records; expected {NAMES} files")
    return listing


def named_files(paths: Sequence[Path]) -> list[tuple[str, Path]]:
    """The records in files and folders, by name, or where two have the same, by path."""
    found = [
        item
        for path in paths
        for item in (
            list_records([path]).records.items()
            if path.is_dir()
            else [(bare(own.name), own) for own in members(path)]
        )
    ]
    are_distinct = len({name for name, _ in found}) == len(found)
    return [(printable(name if are_distinct else str(file)), file) for name, file in found]


def _is_archive(path: Path) -> bool:
    return path.suffix.lower() == ".zip" and path.is_file()


def _on_disk(folder: Path) -> Path:
    return (
        unpacked_folder(mirrored_file(folder)) if _is_archive(folder) else mirrored_folder(folder)
    )


def _records_in(files: list[Path]) -> list[Path]:
    found = [member for file in records_among(files) for member in members(file)]
    names = {bare(file.name) for file in found}
    archives = (f for f in files if f.suffix.lower() == ".zip" and f.stem not in names)
    return [*found, *filter(holds_one_record, archives)]


def _walk(folder: Path, seen: set[Path]) -> Iterator[list[Path]]:
    """The visible files of each folder. Links are followed, and each folder is visited once."""
    if folder.resolve() in seen:
        return
    seen.add(folder.resolve())
    try:
        with os.scandir(folder) as found:
            is_folder = {e.name: _is_folder(e) for e in found if not e.name.startswith(".")}
    except OSError as error:
        raise EcgjaxError(f"{folder}: cannot be listed ({brief(error)}); allow access") from None
    yield [folder / name for name in sorted(is_folder) if not is_folder[name]]
    for name in sorted(filter(is_folder.get, is_folder)):
        yield from _walk(folder / name, seen)


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:  # such as a link to itself
        return False


def _stamp(file: Path) -> bytes:
    # The change time catches an edit that keeps the size and restores the modification time.
    try:
        status = file.stat()
    except OSError:
        status = file.lstat()
    return os.fsencode(f"{file}|{status.st_size}|{status.st_mtime_ns}|{status.st_ctime_ns}\n")


def _content_digest(file: Path) -> bytes:
    digest = hashlib.sha256()
    with suppress(OSError):  # reported when the record is read
        if file.is_file():
            with file.open("rb", buffering=0) as stream:
                while block := stream.read(2**16):
                    digest.update(block)
    return digest.digest()


def _without_coarse_twins(records: list[Path]) -> list[Path]:
    """PTB-XL has each record at 500 Hz and at 100 Hz, and it must not count twice."""
    fine = {
        path.stem[:-3]
        for path in records
        if NATIVE_NAME.fullmatch(path.stem) and path.stem[-2] == "h"
    }
    return [path for path in records if not (path.stem.endswith("_lr") and path.stem[:-3] in fine)]


def _by_id(paths: list[Path]) -> dict[str, Path]:
    stems = {path: bare(path.name) for path in paths}
    ids = dict(stems)
    for depth in range(2, max((len(path.parts) for path in paths), default=0) + 1):
        counts = Counter(ids.values())
        clashing = [path for path, name in ids.items() if counts[name] > 1]
        if not clashing:
            break
        for path in clashing:
            twin_beside = depth >= len(path.parts)
            ids[path] = (
                path.name if twin_beside else "/".join((*path.parts[-depth:-1], stems[path]))
            )
    return {
        printable(ids[path]): path for path in sorted(paths, key=lambda path: natural(ids[path]))
    }


def natural(name: str) -> list[str | int]:
    """Sorts A2 before A10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]
