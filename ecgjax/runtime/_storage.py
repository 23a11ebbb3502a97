"""Paths on a disk or in a bucket. A bucket has no renaming, locks or empty folders."""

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
    """A local `Path`, or for `gs://` a `BucketPath`, which has the methods that we use."""
    if in_bucket(place):
        return place  # type: ignore[return-value]
    if not (url := _url(place)):
        return Path(place).expanduser()
    if url[1].lower() != "gs":
        raise EcgjaxError(
            f"{_url_text(url)}: {url[1]}:// is not supported; give a local path, or a gs:// one"
        )
    if not url[2]:
        raise EcgjaxError(f"{_url_text(url)}: names no bucket; write gs://BUCKET/FOLDER")
    from ecgjax.runtime._bucket import BucketPath  # slow to import

    path: Any = BucketPath(f"gs://{url[2]}")
    return path


def local(place: Place) -> Path:
    """The path of a file that must be on this machine. A URL is refused."""
    if url := _url(place):
        raise EcgjaxError(f"{_url_text(url)}: must be a local path; copy the file from or to there")
    return Path(place).expanduser()


def in_bucket(path: Place) -> bool:
    return not isinstance(path, str | Path) and os.fspath(path).startswith("gs://")


def _url(place: Place) -> re.Match[str] | None:
    """Match `place` as a URL, unless a local folder has the scheme's name. `gs:` always is one."""
    url = _URL.fullmatch(os.fspath(place))
    return url if url and (url[1] == "gs" or not Path(f"{url[1]}:").exists()) else None


def _url_text(url: re.Match[str]) -> str:
    return f"{url[1]}://{url[2] or ''}"


def children(folder: Path) -> list[Path]:
    """A folder's entries, sorted. A missing folder has none."""
    try:
        return sorted(folder.iterdir())
    except (FileNotFoundError, NotADirectoryError):
        return []


def filled_names(folder: Path) -> set[str]:
    """The names of a folder's entries. A bucket with real folders would list emptied ones too."""
    if in_bucket(folder):
        return {name.partition("/")[0] for name in files_below(folder)}
    return {path.name for path in children(folder)}


def remove(path: Path) -> None:
    """Delete a file or a whole folder, if it exists."""
    if in_bucket(path):
        path.rmtree(missing_ok=True)  # type: ignore[attr-defined]
    elif path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def copy_file(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    with source.open("rb") as original, replacing(target) as file:
        shutil.copyfileobj(original, file, 2**24)


def files_below(folder: Path) -> dict[str, Path]:
    """All files under a folder, by relative path."""
    if in_bucket(folder):
        return {name: folder / name for name in folder.objects()}  # type: ignore[attr-defined]
    files = sorted(filter(Path.is_file, folder.rglob("*")))
    return {path.relative_to(folder).as_posix(): path for path in files}


def copy_folder(source: Path, target: Path) -> None:
    for name, file in files_below(source).items():
        copy_file(file, target / name)


@contextmanager
def scratch_folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="ecgjax-") as scratch:
        yield Path(scratch)


@contextmanager
def on_disk(folder: Path) -> Iterator[Path]:
    """A local folder as it is, or a temporary local copy of one in a bucket."""
    if not in_bucket(folder):
        yield folder
        return
    with scratch_folder() as copy:
        copy_folder(folder, copy)
        yield copy
