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
from ecgjax._progress import warn
from ecgjax.io._archives import unpacked_folder
from ecgjax.io._mirror import mirrored_file, mirrored_folder
from ecgjax.io._names import bare
from ecgjax.io.formats._containers import archive_warnings, holds_one_record, members
from ecgjax.io.formats._detection import NAMES, blank_among, blank_warning, records_among
from ecgjax.io.labels._of_record import is_table
from ecgjax.io.labels._ptbxl import NATIVE_NAME
from ecgjax.runtime._cache import cache_folder
from ecgjax.runtime._storage import location


@dataclass(frozen=True)
class Listing:
    folders: tuple[Path, ...]
    on_disk: tuple[Path, ...]  # `folders`, with local copies in place of buckets and archives
    records: dict[str, Path]  # by id, in natural order
    tables: tuple[Path, ...]  # label tables
    files: tuple[Path, ...]  # the record files and their siblings, without the label tables
    stamp: str  # changes whenever a file in a record's folder is edited or moved
    warnings: Sequence[str] = ()

    def __str__(self) -> str:
        return printable(", ".join(map(str, self.folders)))

    def digest(self) -> str:
        """A hash of the files' names and contents, independent of location. Cached per `stamp`."""
        cache_file = cache_folder() / "digests" / self.stamp
        with suppress(OSError):
            if len(cached := cache_file.read_text()) == 64:
                return cached
        digest = hashlib.sha256("\n".join(self.records).encode())
        for file in self.files:
            digest.update(os.fsencode(file.name) + _content_digest(file))
        with suppress(OSError):
            cache_file.parent.mkdir(parents=True, exist_ok=True)
            cache_file.write_text(digest.hexdigest())
        return digest.hexdigest()


def list_records(paths: Sequence[Path]) -> Listing:
    """List every record under `paths`. An id is the name, plus enough path to make it unique."""
    folders = tuple(dict.fromkeys(location(path).resolve() for path in paths))
    for folder in folders:
        if not folder.is_dir() and not _is_archive(folder):
            cause = "is a file, not a folder" if folder.exists() else "no such folder"
            raise EcgjaxError(f"{folder}: {cause}; give --data a folder of ECG records")

    on_disk = tuple(map(_on_disk, folders))
    record_paths: list[Path] = []
    siblings: list[Path] = []
    tables: list[Path] = []
    blank: list[Path] = []
    stamp = hashlib.sha256()
    seen: set[Path] = set()
    for files in (files for folder in on_disk for files in _walk(folder, seen)):
        tables += [file for file in files if is_table(file)]
        blank += blank_among(files, records := _records_in(files))
        if records:
            record_paths += records
            siblings += [file for file in files if not is_table(file)]
            for file in files:
                stamp.update(_stamp(file))

    by_id = _by_id(_without_100_hz_copies(record_paths))
    notes = blank_warning([printable(file.name) for file in blank])
    listing = Listing(
        folders, on_disk, by_id, tuple(tables), tuple(siblings), stamp.hexdigest(), notes
    )
    if not record_paths:
        cause = notes[0] if notes else f"expected {NAMES} files"
        raise EcgjaxError(f"{listing}: no usable records; {cause}")
    return listing


def named_files(paths: Sequence[Path]) -> list[tuple[str, Path]]:
    """(name, path) of each record in `paths`. If any two names clash, all are named by path."""
    records: list[tuple[str, Path]] = []
    for path in paths:
        if path.is_dir():
            records += (listing := list_records([path])).records.items()
            warn(*listing.warnings)
        else:
            records += [(bare(member.name), member) for member in members(path)]
            warn(*archive_warnings(path))
    are_distinct = len({name for name, _ in records}) == len(records)
    return [(printable(name if are_distinct else str(file)), file) for name, file in records]


def _is_archive(path: Path) -> bool:
    return path.suffix.lower() == ".zip" and path.is_file()


def _on_disk(folder: Path) -> Path:
    return (
        unpacked_folder(mirrored_file(folder)) if _is_archive(folder) else mirrored_folder(folder)
    )


def _records_in(files: list[Path]) -> list[Path]:
    records = [member for file in records_among(files) for member in members(file)]
    names = {bare(file.name) for file in records}
    archives = (f for f in files if f.suffix.lower() == ".zip" and f.stem not in names)
    return [*records, *filter(holds_one_record, archives)]


def _walk(folder: Path, seen: set[Path]) -> Iterator[list[Path]]:
    """Yield each folder's non-hidden files. Symlinks are followed, and no folder is repeated."""
    if folder.resolve() in seen:
        return
    seen.add(folder.resolve())
    try:
        with os.scandir(folder) as entries:
            is_folder = {e.name: _is_folder(e) for e in entries if not e.name.startswith(".")}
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


def _without_100_hz_copies(records: list[Path]) -> list[Path]:
    """Drop PTB-XL's 100 Hz copy of any record that is also present at 500 Hz."""
    hz500 = {
        path.stem[:-3]
        for path in records
        if NATIVE_NAME.fullmatch(path.stem) and path.stem[-2] == "h"
    }
    return [p for p in records if not (p.stem.endswith("_lr") and p.stem[:-3] in hz500)]


def _by_id(paths: list[Path]) -> dict[str, Path]:
    stems = {path: bare(path.name) for path in paths}
    ids = dict(stems)
    for depth in range(2, max((len(path.parts) for path in paths), default=0) + 1):
        counts = Counter(ids.values())
        clashing = [path for path, name in ids.items() if counts[name] > 1]
        if not clashing:
            break
        for path in clashing:
            same_folder = depth >= len(path.parts)
            ids[path] = (
                path.name if same_folder else "/".join((*path.parts[-depth:-1], stems[path]))
            )
    return {
        printable(ids[path]): path for path in sorted(paths, key=lambda path: natural(ids[path]))
    }


def natural(name: str) -> list[str | int]:
    """A natural sort key, which puts A2 before A10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]
