"""Reading uploaded files as a record.

The readers take paths, so the files are written under generated names. A WFDB header is rewritten
to point at those names, and messages get the user's file names back.
"""

import dataclasses
import io
import re
import secrets
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, NamedTuple, Self

from ecgjax._errors import EcgjaxError, some
from ecgjax._files import read_text
from ecgjax.io._limits import memory_budget
from ecgjax.io._names import SUFFIXES
from ecgjax.io._read import locate, make_hints
from ecgjax.io._record import Record
from ecgjax.io._recording import Recording
from ecgjax.io.formats._detection import records_among
from ecgjax.web._refusal import Refusal
from ecgjax.web._requests import Upload, one_line
from ecgjax.web._settings import Settings

_BLOCK_BYTES = 2**20  # which fits MySQL's packets
_FLAG = re.compile(r"(?<= )--(fs|units|leads)\b")
# Per byte of the upload limit. An ordinary file stays far below both.
_MAX_SAMPLES_PER_BYTE, _MAX_MEMORY_PER_BYTE = 2, 32
# One file at a time bounds the readers' memory. They also change the process's warning filters,
# and NumPy parses headers with `ast`, neither of which is safe under threads.
_reading = threading.Lock()


class File(NamedTuple):
    name: str
    blocks: Callable[[], Iterator[bytes]]  # its content, from the start

    @classmethod
    def of(cls, name: str, stream: IO[bytes]) -> Self:
        def blocks() -> Iterator[bytes]:
            stream.seek(0)
            return iter(lambda: stream.read(_BLOCK_BYTES), b"")

        return cls(name, blocks)

    @classmethod
    def at(cls, path: Path) -> Self:
        return cls.of(path.name, io.BytesIO(path.read_bytes()))


class OpenUpload:
    """The one record in some files. It is named after its file, with the suffix."""

    def __init__(self, folder: "_UploadFolder", fields: Upload, settings: Settings) -> None:
        self._folder, self._fields, self._settings = folder, fields, settings
        hints = make_hints(fields.fs, fields.units, fields.leads)
        with self._reading():
            self._path = folder.record()
            self.recording = recording = Recording(self._path, hints)
        recording.start = self._renamed(recording.start)
        recording.warnings = self._reworded(recording.warnings)
        self.duration_s = recording.length / recording.start.fs
        samples = recording.length * len(recording.start.leads)
        _check_size(recording.start, self.duration_s, samples, settings)
        self.is_short = (
            self.duration_s <= settings.longest_classified_s
            and samples <= _MAX_SAMPLES_PER_BYTE * settings.max_held_bytes
        )

    def record(self) -> Record:
        with self._reading():
            return self._renamed(self.recording.whole())

    @contextmanager
    def _reading(self) -> Iterator[None]:
        with _reading, memory_budget(_MAX_MEMORY_PER_BYTE * self._settings.max_held_bytes):
            yield

    def _renamed(self, record: Record) -> Record:
        return dataclasses.replace(
            record,
            name=self._folder.names[self._path],
            warnings=self._reworded(record.warnings),
            leads=list(map(one_line, record.leads)),
            **self._fields.model_dump(include={"age", "sex"}, exclude_none=True),
        )

    def _reworded(self, warnings: Sequence[str]) -> list[str]:
        texts = *warnings, *self._folder.unused(self._path)
        return [_flags_to_fields(self._folder.restore_names(text)) for text in texts]


@contextmanager
def opened_upload(
    files: Sequence[File], fields: Upload, settings: Settings
) -> Iterator[OpenUpload]:
    """Errors in the block are reworded too, as a long record is read only then."""
    if not files:
        raise Refusal(400, "no file was sent; choose one, or send it as the form's field 'file'")
    with tempfile.TemporaryDirectory() as scratch:
        folder = _UploadFolder(Path(scratch), files)
        try:
            yield OpenUpload(folder, fields, settings)
        except Refusal:
            raise
        except EcgjaxError as error:
            raise refused(folder.restore_names(str(error))) from None


def refused(message: str) -> Refusal:
    return Refusal(
        422, _flags_to_fields(message), fields=[*dict.fromkeys(_FLAG.findall(message))] or None
    )


def _flags_to_fields(message: str) -> str:
    """Reword a message for the web form, which has fields where the command line has flags."""
    return one_line(_FLAG.sub(r"the \1 field", message).replace("drop the flag", "clear it"))


def _check_size(start: Record, duration_s: float, samples: int, settings: Settings) -> None:
    if duration_s > settings.longest_s:
        raise Refusal(
            413,
            f"{start.name}: lasts {duration_s:,.0f} s at {start.fs:g} Hz, over this server's "
            f"limit of {settings.longest_s:,.0f} s; cut it up",
        )
    if samples > (limit := _MAX_SAMPLES_PER_BYTE * settings.max_upload_bytes):
        raise Refusal(
            413, f"{start.name}: has over this server's limit of {limit:,} samples; cut it up"
        )


class _UploadFolder:
    """Uploads under generated names. Shared stems are kept, as they identify a renamed pair."""

    def __init__(self, folder: Path, files: Sequence[File]) -> None:
        self.names: dict[Path, str] = {}
        self._folder, self._prefix = folder, secrets.token_hex(4)
        self._stems: dict[str, str] = {}
        self._by_name: dict[str, Path] = {}
        for file in files:
            name = one_line(file.name)[-255:] or "unnamed"
            with (path := self._place(name)).open("wb") as target:
                target.writelines(file.blocks())
            if len(files) == 1 and not path.stat().st_size:
                raise Refusal(400, f"{name}: is empty; copy it again")
            self.names[path] = name
        for path in self.names:
            if path.suffix == ".hea":
                self._repoint(path)

    def record(self) -> Path:
        records = records_among(list(self.names)) if len(self.names) > 1 else []
        if len(records) > 1:
            raise EcgjaxError(
                f"these are {len(records)} records ({some([path.name for path in records])}); "
                "upload one at a time"
            )
        return locate((records or list(self.names))[0])

    def unused(self, record: Path) -> list[str]:
        others = [] if record.suffix == ".hea" else [p.name for p in self.names if p != record]
        return [f"left out the files beside it: {some(others)}"] if others else []

    def restore_names(self, text: str) -> str:
        original = {generated: stem for stem, generated in self._stems.items()}
        original |= {path.name: name for path, name in self.names.items()}
        return re.sub(
            rf"({self._prefix}-\d+)(\.\w+)?",
            lambda match: original.get(match[0]) or original.get(match[1], "") + (match[2] or ""),
            text.replace(f"{self._folder}/", ""),
        )

    def _place(self, name: str) -> Path:
        base = re.split(r"[/\\]", name)[-1]
        if base.casefold() in self._by_name:
            raise Refusal(422, f"{name}: was sent twice; upload one record at a time")
        stem, dot, end = base.rpartition(".") if "." in base else (base, "", "")
        generated = self._stems.setdefault(stem, f"{self._prefix}-{len(self._stems)}")
        other = f".x{len(self.names)}" if dot else ""
        if end.lower() == "gz" and (inner := Path(stem).suffix.lower()) in SUFFIXES:
            generated += inner
        suffix = next((known for known in SUFFIXES if known[1:] == end.lower()), other)
        return self._by_name.setdefault(base.casefold(), self._folder / f"{generated}{suffix}")

    def _repoint(self, header: Path) -> None:
        """Rewrite the signal file or segment name that begins each header line after the first."""

        def generated(word: re.Match[str]) -> str:
            name = re.split(r"[/\\]", word[1])[-1].casefold()
            if segment := self._by_name.get(f"{name}.hea"):
                return segment.stem
            return self._by_name[name].name if name in self._by_name else word[0]

        with suppress(EcgjaxError):  # the reader will say so
            text = read_text(header, legacy=True)
            if first := re.search(r"(?m)^[ \t]*[^#\s].*", text):
                rest = re.sub(r"(?m)^[ \t]*([^#\s]\S*)", generated, text[first.end() :])
                header.write_text(text[: first.end()] + rest, encoding="utf-8")
