"""Places on a disk or in a bucket. A bucket has no renaming, no locks and no empty folders."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ecgjax._errors import EcgjaxError
from ecgjax._files import replacing

Place = str | os.PathLike[str]

_URL = re.compile(r"([A-Za-z][A-Za-z0-9+]+):(?:/+(.*)|$)", re.S)  # pathlib drops one of two slashes


def location(place: Place) -> Path:
    """A local path, or for `gs://`, an `epath` one that has the methods that we use."""
    if in_bucket(place):
        return place  # type: ignore[return-value]
    if not (url := _url(place)):
        return Path(place).expanduser()
    if url[1].lower() != "gs":
        raise EcgjaxError(
            f"{_spelt(url)}: {url[1]}:// is not supported; give a local path, or a gs:// one"
        )
    if not url[2]:
        raise EcgjaxError(f"{_spelt(url)}: names no bucket; write gs://BUCKET/FOLDER")
    from ecgjax.runtime._bucket import BucketPath  # slow to import

    path: Any = BucketPath(f"gs://{url[2]}")
    return path


def local(place: Place) -> Path:
    """For a file that must be on this machine."""
    if url := _url(place):
        raise EcgjaxError(f"{_spelt(url)}: must be a local path; copy the file from or to there")
    return Path(place).expanduser()


def in_bucket(path: Place) -> bool:
    return not isinstance(path, str | Path) and os.fspath(path).startswith("gs://")


def _url(place: Place) -> re.Match[str] | None:
    """A local folder may have such a name, but not `gs:`, which is never what was meant."""
    url = _URL.fullmatch(os.fspath(place))
    return url if url and (url[1] == "gs" or not Path(f"{url[1]}:").exists()) else None


def _spelt(url: re.Match[str]) -> str:
    return f"{url[1]}://{url[2] or ''}"


def children(folder: Path) -> list[Path]:
    """Sorted. A folder that is not there has none."""
    try:
        return sorted(folder.iterdir())
    except (FileNotFoundError, NotADirectoryError):
        return []


def remove(path: Path) -> None:
    """A file or a whole folder, if it is there."""
    if in_bucket(path):
        path.rmtree(missing_ok=True)  # type: ignore[attr-defined]
    elif path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def copy_file(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    with source.open("rb") as given, replacing(target) as file:
        shutil.copyfileobj(given, file, 2**24)


def files_below(folder: Path) -> dict[str, Path]:
    """By their paths inside it."""
    if in_bucket(folder):
        return {name: folder / name for name in folder.objects()}  # type: ignore[attr-defined]
    found = sorted(filter(Path.is_file, folder.rglob("*")))
    return {path.relative_to(folder).as_posix(): path for path in found}


def copy_folder(source: Path, target: Path) -> None:
    for name, file in files_below(source).items():
        copy_file(file, target / name)


@contextmanager
def scratch_folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="ecgjax-") as scratch:
        yield Path(scratch)


@contextmanager
def on_disk(folder: Path) -> Iterator[Path]:
    """The folder itself, or for the time of the block, a copy of one in a bucket."""
    if not in_bucket(folder):
        yield folder
        return
    with scratch_folder() as copy:
        copy_folder(folder, copy)
        yield copy
