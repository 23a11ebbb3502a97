"""Unpacking gzip files, zip archives and Excel workbooks, within the decompression limit."""

import csv
import gzip
import hashlib
import io
import os
import shutil
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO

from ecgjax._errors import EcgjaxError, brief, naming
from ecgjax._extras import require
from ecgjax.io._limits import check_unpacked
from ecgjax.runtime._cache import cache_folder, evict
from ecgjax.runtime._lock import locked

_MAX_CELLS = 2**25


@contextmanager
def unpacking(path: Path) -> Iterator[None]:
    try:
        yield
    except EcgjaxError as error:
        raise naming(path, error) from None
    except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, RuntimeError) as error:
        raise EcgjaxError(f"{path}: cannot be unpacked ({brief(error)}); copy it again") from None


def copy_gunzipped(path: Path, target: IO[bytes]) -> None:
    with gzip.open(path) as source:
        while block := source.read(2**20):
            check_unpacked(target.tell() + len(block), path.stat().st_size)
            target.write(block)


def entries(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    """The archive's non-hidden files, keyed by relative paths that cannot escape a folder."""
    by_name = {}
    for item in archive.infolist():
        parts = [p for p in PurePosixPath(item.filename.replace("\\", "/")).parts if p.strip("/")]
        if parts and not item.is_dir() and not any(p[0] == "." or p == "__MACOSX" for p in parts):
            by_name["/".join(parts)] = item
    return by_name


def extract(
    archive: zipfile.ZipFile, wanted: Mapping[str, zipfile.ZipInfo], folder: Path, limit: int = 0
) -> None:
    """Extract the `wanted` entries into `folder`, or only the first `limit` bytes of each."""
    size = sum(min(item.file_size, limit or item.file_size) for item in wanted.values())
    check_unpacked(size, Path(str(archive.filename)).stat().st_size)
    for name, item in wanted.items():
        if item.flag_bits & 1:
            raise EcgjaxError("has a password; unpack it yourself")
        if item.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise EcgjaxError("is packed by an unusual method; unpack it yourself")
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with archive.open(item) as source, (folder / name).open("wb") as target:
            if limit:
                target.write(source.read(limit))
            else:
                shutil.copyfileobj(source, target)


def unpacked_folder(path: Path) -> Path:
    """Unpack a whole zip archive into the cache, once, and return its folder."""
    status = path.stat()
    stamp = os.fsencode(f"{path}|{status.st_size}|{status.st_ctime_ns}")
    cached = cache_folder() / "unpacked" / hashlib.sha256(stamp).hexdigest()[:20]
    evict("unpacked")
    with locked(cached), unpacking(path):
        if not (cached / ".complete").exists():
            with zipfile.ZipFile(path) as archive:
                extract(archive, entries(archive), cached / path.name)
            (cached / path.name).mkdir(exist_ok=True)
        (cached / ".complete").touch()
    return cached / path.name


def sheet_as_csv(path: Path, max_rows: int | None = None) -> str:
    """A workbook's first sheet as CSV text. Formulas are replaced by their values."""
    openpyxl, text, cells = require("openpyxl", "formats"), io.StringIO(), 0
    try:
        with path.open("rb") as file:
            with zipfile.ZipFile(file) as archive:
                check_unpacked(
                    sum(item.file_size for item in archive.infolist()), path.stat().st_size
                )
            sheet = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets[0]
            sheet.reset_dimensions()  # some writers store wrong dimensions
            for row in sheet.iter_rows(max_row=max_rows, values_only=True):
                if (cells := cells + len(row) + 1) > _MAX_CELLS:
                    raise EcgjaxError(f"has over {_MAX_CELLS:,} cells; save it as CSV")
                csv.writer(text, lineterminator="\n").writerow(row)
    except EcgjaxError:
        raise
    except Exception as error:  # openpyxl raises many exception types
        raise EcgjaxError(f"is no valid Excel workbook ({brief(error)}); save it as CSV") from None
    return text.getvalue()
