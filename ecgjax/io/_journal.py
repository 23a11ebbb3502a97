"""While a command works through many files for `--out FILE`, its rows go to `FILE.partial`.

The first line has a `format_version` of 1, and a digest of the command's models and options as
`job`. Each further line has a file's stamp and its row, as JSON. The stamp is the path, and the
size and time of change of that file, of its signal file and of the label tables that apply. The
same command keeps the rows up to the first stamp that differs. At the end it writes FILE, and
deletes this one.
"""

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

from ecgjax._errors import EcgjaxError
from ecgjax._progress import progress, say
from ecgjax._version import __version__
from ecgjax.io.labels._of_record import tables_of
from ecgjax.runtime._lock import locked

Row = dict[str, Any]
Compute = Callable[[Sequence[Path]], Iterable[Row]]

FORMAT_VERSION = 1


def with_progress(
    title: str, files: Sequence[Path], compute: Compute, done: int = 0
) -> Iterator[Row]:
    """The rows of the files after the first `done`."""
    with progress(title, len(files), done) as advance:
        for row in compute(files[done:]):
            yield row
            advance(1, "")


@contextmanager
def journaled(
    out: Path, title: str, job: object, files: Sequence[Path], compute: Compute
) -> Iterator[Callable[[], Iterator[Row]]]:
    """Compute the rows that are missing, and yield a function that reads them all."""
    if out.is_dir() or (out.exists() and any(x.exists() and out.samefile(x) for x in files)):
        raise EcgjaxError(f"{out}: is a folder or one of the records; give --out another file")
    path, digest = out.with_name(f"{out.name}.partial"), _digest((title, __version__, job))

    def rows() -> Iterator[Row]:
        with path.open("rb") as lines:
            yield from (json.loads(line)[1] for line in islice(lines, 1, None))

    with locked(out.parent, f"another command is writing {out.name}; wait", _digest(out.name)):
        with path.open("a+b") as journal:
            if done := _resume(
                journal, path, {"format_version": FORMAT_VERSION, "job": digest}, files
            ):
                say(f"resuming after {done:,} of {len(files):,} records")
            try:
                for row in with_progress(title, files, compute, done):
                    journal.write(json.dumps([_stamp(files[done]), row]).encode() + b"\n")
                    journal.flush()
                    done += 1
            except KeyboardInterrupt:
                say(f"{path}: has {done:,} of {len(files):,} records; the same command resumes")
                raise
            finally:
                if not done:
                    path.unlink()
        try:
            yield rows
        except EcgjaxError:  # which is about the rows, and would only come again
            path.unlink(missing_ok=True)
            raise
        path.unlink(missing_ok=True)


def _resume(journal: BinaryIO, path: Path, header: Row, files: Sequence[Path]) -> int:
    """Cut the journal after its last row that still holds, and count the rows."""
    journal.seek(0)
    first, expected = journal.readline(2**12), json.dumps(header).encode() + b"\n"
    if not expected.startswith(first):
        raise EcgjaxError(
            f"{path}: is from another model, release or set of options; repeat that command to "
            "finish it, or delete this file"
        )
    done, end = 0, len(first)
    for file, line in zip(files, journal, strict=False):
        try:
            if not line.endswith(b"\n") or json.loads(line)[0] != _stamp(file):
                break
        except (ValueError, LookupError, TypeError):  # a power cut can leave anything
            break
        done, end = done + 1, end + len(line)
    journal.truncate(end)
    journal.write(expected[len(first) :])
    return done


def _stamp(file: Path) -> list[Any]:
    """A record in a stack or an archive has its container's size and time."""
    paths: list[Path] = []
    with suppress(OSError):
        paths += islice(filter(Path.is_file, (file, *file.parents[:2])), 1)
        paths += (file.with_suffix(x) for x in (".dat", ".mat") if file.suffix.lower() == ".hea")
        paths += tables_of(file)
    stamp: list[Any] = [str(file)]
    for path in paths:
        with suppress(OSError):
            stamp += (status := path.stat()).st_size, status.st_mtime_ns
    return stamp


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode(errors="backslashreplace")).hexdigest()[:16]
