"""Archives and multi-record files. A path like `exams.hdf5/11` names one record inside."""

import tempfile
import weakref
import zipfile
from collections import defaultdict
from contextlib import nullcontext, suppress
from functools import lru_cache
from pathlib import Path

from ecgjax._errors import EcgjaxError, some
from ecgjax.config._data_keys import Hints
from ecgjax.io._archives import copy_gunzipped, entries, extract, sheet_as_csv, unpacking
from ecgjax.io._limits import check_file
from ecgjax.io._names import HDF5_SUFFIXES, bare
from ecgjax.io._signals import ResolvedSignals, Signals
from ecgjax.io.formats._detection import (
    NAMES,
    SNIFF_BYTES,
    blank_among,
    blank_warning,
    claimed_by,
    open_plain,
    records_among,
)
from ecgjax.io.formats.arrays._stacks import read_stacked, stacked_names

_STACKS = (*HDF5_SUFFIXES, ".npy")
_MAX_ENTRIES = 10_000


def container_of(path: Path) -> Path | None:
    containers = (parent for parent in path.parents if parent.suffix.lower() in (*_STACKS, ".zip"))
    return next(filter(Path.is_file, containers), None)


def members(path: Path, of_archives: bool = True) -> list[Path]:
    """The paths of the records in a multi-record file, or else just the file itself."""
    names: list[str] = []
    with suppress(Exception):  # reported when it is read
        names = _names(path) if of_archives or path.suffix.lower() != ".zip" else []
    return [path / name for name in names] if len(names) > 1 else [path]


def holds_one_record(archive: Path) -> bool:
    """Whether a zip holds one record, unlike a database's archive next to its unpacked files."""
    with suppress(Exception), zipfile.ZipFile(archive) as opened:
        return len(opened.infolist()) < 32 and len(_names(archive)) == 1
    return False


def open_signals(path: Path, hints: Hints) -> Signals:
    file = container_of(path) or path
    if (suffix := file.suffix.lower()) not in (*_STACKS, ".zip", ".gz", ".xlsx"):
        return open_plain(path, hints)
    check_file(file)
    name = path.relative_to(file).as_posix() if file != path else None
    if suffix in _STACKS:
        if name is None and members(file) == [file]:
            return open_plain(path, hints)
        name = name if name in stacked_names(file) else _choose(file, _names(file), name)
        stored = read_stacked(file, str(name), hints)
        stored.facts["name"] = name
        signals: Signals = ResolvedSignals(file, stored, hints)
        return signals
    scratch = tempfile.TemporaryDirectory()
    try:
        with unpacking(path):
            inner = _unpack(file, name, Path(scratch.name))
        signals = open_plain(inner, hints)
    except BaseException as error:
        scratch.cleanup()
        if isinstance(error, EcgjaxError):
            raise EcgjaxError(str(error).replace(f"{scratch.name}/", "")) from None
        raise
    weakref.finalize(signals, scratch.cleanup)
    signals.files = [file]
    return signals


def _names(path: Path) -> list[str]:
    if (suffix := path.suffix.lower()) != ".zip":
        return list(stacked_names(path)) if suffix in _STACKS else []
    return _contents(path, _stamp(path))[0]


def archive_warnings(path: Path) -> list[str]:
    with suppress(Exception):  # reported when it is read
        if path.suffix.lower() == ".zip":
            return blank_warning(_contents(path, _stamp(path))[1])
    return []


def _stamp(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_ino, status.st_size, status.st_ctime_ns


@lru_cache(maxsize=2)
def _contents(path: Path, _version: tuple[int, ...]) -> tuple[list[str], list[str]]:
    """The names of a zip's records, and of its blank files."""
    with zipfile.ZipFile(path) as archive, tempfile.TemporaryDirectory() as scratch:
        if len(items := entries(archive)) > _MAX_ENTRIES:
            raise EcgjaxError(f"holds {len(items):,} files; unpack it, or give it to --data")
        extract(archive, items, Path(scratch), SNIFF_BYTES)
        folders = defaultdict(list)
        for file in sorted(Path(scratch, name) for name in items):
            folders[file.parent].append(file)
        records, blank = [], []
        for files in folders.values():
            records += (found := records_among(files))
            blank += blank_among(files, found)
        return [r.relative_to(scratch).as_posix() for r in records], [file.name for file in blank]


@lru_cache(maxsize=2)
def _opened(
    path: Path, _version: tuple[int, ...]
) -> tuple[zipfile.ZipFile, dict[str, zipfile.ZipInfo]]:
    """A zip stays open, or reading each of its records would parse its whole directory."""
    archive = zipfile.ZipFile(path)
    return archive, entries(archive)


def _choose(file: Path, names: list[str], name: str | None) -> str:
    if name in names or (name is None and len(names) == 1):
        return name or names[0]
    if not names:
        raise EcgjaxError(f"holds no such record; expected {NAMES} files")
    raise EcgjaxError(
        f"holds {len(names):,} records ({some(names, 3)}); name one, as in {file.name}/{names[0]}"
    )


def _unpack(file: Path, name: str | None, scratch: Path) -> Path:
    """Unpack a record's main file and the files that it refers to. Return the main file."""
    if file.suffix.lower() == ".xlsx":
        (inner := scratch / f"{file.stem}.csv").write_text(sheet_as_csv(file), "utf-8")
        return inner
    if file.suffix.lower() == ".gz":
        is_header = file.stem.lower().endswith(".hea")
        siblings = [file.with_name(f"{bare(file.name)}.{end}.gz") for end in ("dat", "mat")]
        for entry in (file, *filter(Path.is_file, siblings * is_header)):
            with (scratch / entry.stem).open("wb") as target:
                copy_gunzipped(entry, target)
        return scratch / file.stem
    archive, items = (_opened if name else _opened.__wrapped__)(file, _stamp(file))
    with nullcontext() if name else archive:
        name = name if name in items else _choose(file, _names(file), name)
        wanted, done = {str(name)}, set[str]()
        while wanted:
            extract(archive, {entry: items[entry] for entry in wanted}, scratch)
            done |= wanted
            headers = [entry for entry in wanted if entry.lower().endswith(".hea")]
            named = {
                (Path(entry).parent / other).as_posix()
                for entry in headers
                for other in (
                    *claimed_by(scratch / entry),
                    *(Path(entry).stem + e for e in (".dat", ".mat")),
                )
            }
            wanted = {entry for entry in named if entry in items} - done
    return scratch / str(name)
