"""Reading text in any common encoding, and writing files atomically."""

import codecs
import csv
import gzip
import hashlib
import io
import itertools
import json
import os
import re
import tempfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, TextIO

from ecgjax._errors import EcgjaxError, brief

_MAX_TEXT_BYTES = 2**30  # for a header, table or recipe
_FORMULA = re.compile(r"'* *[-=+@\t\r]")


def read_text(path: Path, legacy: bool = False, code_page: str = "latin-1") -> str:
    """A file's text with LF newlines, whatever its byte-order mark and line endings.

    With `legacy`, a file that is not Unicode is accepted too. It is decoded as `code_page`, unless
    it is clearly Chinese (GB18030) or slightly damaged UTF-8.
    """
    try:
        if path.stat().st_size > _MAX_TEXT_BYTES:
            raise EcgjaxError(f"{path}: is over the limit of 1 GiB for its kind; check the path")
        data = path.read_bytes()
    except OSError as error:
        raise EcgjaxError(f"{path}: cannot be read ({brief(error)}); check the path") from None
    return decoded(data, path, legacy, code_page)


def decoded(data: bytes, path: Path, legacy: bool = False, code_page: str = "latin-1") -> str:
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError as error:
        if not legacy:
            line = data.count(b"\n", 0, error.start) + 1
            raise EcgjaxError(f"{path}: line {line} is not UTF-8; save it as UTF-8") from None
        text = data.decode(_legacy_encoding(data) or code_page, errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def open_text(path: Path) -> TextIO:
    """Open a long numeric text file. The encoding is detected from its start, where the text is."""
    with path.open("rb") as file:
        start = file.read(2**16)
    encoding = _encoding(start)
    try:
        codecs.getincrementaldecoder(encoding)().decode(start)
    except UnicodeError:
        if encoding == "utf-8-sig":
            encoding = _legacy_encoding(start) or "latin-1"
    return path.open(encoding=encoding, errors="replace")


def read_start(path: Path, size: int = 400) -> str:
    """The first `size` bytes as text, for format detection. Empty if the file cannot be read."""
    try:
        with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
            data = file.read(size)
    except (OSError, EOFError, zlib.error):
        return ""
    return data.decode(_encoding(data), errors="replace").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = (data[first:400:2].count(0) for first in (0, 1))  # UTF-16 pads ASCII with 0
    if max(even, odd) > min(len(data), 400) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"


def _legacy_encoding(data: bytes) -> str | None:
    text = data.decode(errors="replace")
    if sum(letter > "\x7f" for letter in text) > 4 * text.count("\ufffd"):
        return "utf-8-sig"
    # Chinese is pairs of high bytes. So is the end of "fibrilação", but that follows a letter.
    rest = re.sub(rb"(?<![a-z])(?:[\xa1-\xfe]{2})+", b"", data)
    return "gb18030" if rest.isascii() and b"\0" not in data else None


def file_sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def printable(text: str) -> str:
    """Escape the bytes of a file name that are not valid UTF-8."""
    return os.fsencode(text).decode(errors="backslashreplace")


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a file for writing that atomically replaces `path` if the block raises no error."""
    if not isinstance(path, Path):  # writes to a bucket are already atomic
        with path.open("wb") as file:
            yield file
        return
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except BaseException:
        with suppress(OSError):
            partial.unlink()
        raise


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode(errors="backslashreplace"))


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(value, indent=1, ensure_ascii=False, allow_nan=False) + "\n")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with replacing(path) as file:
        for row in itertools.chain([header], rows):
            file.write(csv_line(row).encode(errors="backslashreplace"))


def csv_line(row: Sequence[object]) -> str:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerow(map(as_text, row))
    return text.getvalue()


def as_text(cell: object) -> object:
    """Escape a CSV cell with an apostrophe, so that a spreadsheet does not run it as a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def from_text(cell: str) -> str:
    """Undo the formula escaping of `as_text`.

    >>> [from_text(cell) for cell in ("'=1+1", "'t Hart", as_text("'=1"))]
    ['=1+1', "'t Hart", "'=1"]
    """
    return cell.removeprefix("'") if _FORMULA.match(cell) else cell


def sync_folder(folder: Path) -> None:
    """Fsync a folder so that its entries survive a power cut, if the file system supports that."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def plain_path(folder: Path) -> Iterator[Path]:
    """Yield a path to `folder` that is safe for libraries that treat paths as glob patterns.

    For example, Orbax cannot read back the checkpoints that it writes under `lr[0]`.
    """
    if not re.search(r"[][*?\\@]", str(folder)):
        yield folder
        return
    with tempfile.TemporaryDirectory() as scratch:
        link = Path(scratch, "folder")
        link.symlink_to(folder.absolute())
        yield link
