"""The entry point for reading: from a path to a Record."""

import dataclasses
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from itertools import chain
from pathlib import Path

import numpy as np

from ecgjax._errors import EcgjaxError, brief, naming, some
from ecgjax.config._data_keys import Hints, Preprocess
from ecgjax.config._validation import validate
from ecgjax.io._limits import check_rate, check_shape, check_whole, limit_whole_records
from ecgjax.io._names import SUFFIXES
from ecgjax.io._plausibility import record_warnings
from ecgjax.io._record import Record, millivolts_per
from ecgjax.io._signals import Signals
from ecgjax.io.formats._containers import container_of, open_signals
from ecgjax.io.formats.wfdb._header import read_header
from ecgjax.io.labels._of_record import with_table_metadata
from ecgjax.runtime._storage import local


def read_record(
    path: str | os.PathLike[str],
    fs: float | None = None,
    units: str | None = None,
    leads: Sequence[str] | str | None = None,
) -> Record:
    """Read an ECG file in any format that docs/formats.md describes.

    `fs`, `units` and `leads` are for files that do not state them. A label table in or above the
    file's folder adds labels, age, sex and patient. Anything suspect goes to `Record.warnings`.
    To pick one record from a file that holds several, use a path like `exams.hdf5/11`.

    Raises:
        EcgjaxError: the file is missing, damaged or too large, or needs or contradicts an argument.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = Path(folder, "a.csv").write_text("time;AVR (uV)\\n0;0\\n0,004;500\\n")
        ...     record = read_record(f"{folder}/a.csv")
        >>> record.fs, record.leads, record.signal.tolist()
        (250.0, ('aVR',), [[0.0], [0.5]])
    """
    file = locate(local(path))
    return with_table_metadata(read_file(file, make_hints(fs, units, leads)), file)


def read_among(count: int, path: Path, hints: Hints, settings: Iterable[Preprocess] = ()) -> Record:
    """Read one of a command's `count` records. Only a lone one may be of any length."""
    with limit_whole_records(settings) if count > 1 else nullcontext():
        return read_record(path, hints.fs, hints.units, hints.leads)


def make_hints(fs: float | None, units: str | None, leads: Sequence[str] | str | None) -> Hints:
    if units is not None and not millivolts_per(units):
        raise EcgjaxError(
            f"units '{units}' are not a voltage; give V, mV or uV, or a count's size: 4.88uV"
        )
    names = leads.split(",") if isinstance(leads, str) else leads
    return validate(Hints, {"fs": fs, "units": units, "leads": names}, "arguments")


def read_file(path: Path, hints: Hints) -> Record:
    """Read a record with only the labels that its file holds, ignoring label tables."""
    with reporting_read_errors(path):
        return read_whole(open_signals(path, hints))


def read_whole(signals: Signals) -> Record:
    check_rate(signals.fs)
    check_whole(signals.length, len(signals.leads), signals.fs)
    record = signals.record(signals.read_all())
    for check in (check_shape, check_whole):  # a header need not state the length
        check(len(record.signal), len(record.leads), record.fs)
    problems = checksum_warnings(signals)
    problems += record_warnings(record.signal, record.leads, record.fs)
    return dataclasses.replace(record, warnings=[*record.warnings, *problems])


def read_frame_rate(path: Path, hints: Hints) -> float:
    """The sampling rate that a record's annotations count in, which is WFDB's frame rate."""
    with reporting_read_errors(path):
        signals = open_signals(path, hints)
        return signals.fs / signals.per_frame


def checksum_warnings(signals: Signals) -> list[str]:
    altered = signals.altered()
    return [f"samples do not match the header's checksum in {some(altered)}"] if altered else []


@contextmanager
def reporting_read_errors(path: Path) -> Iterator[None]:
    try:
        # The libraries warn about fields we do not use, and about problems we report ourselves.
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            yield
    except EcgjaxError as error:
        raise naming(path, error) from None
    except MemoryError:
        raise EcgjaxError(f"{path}: does not fit the memory; cut it into several records") from None
    except OSError as error:
        raise EcgjaxError(f"{path}: cannot be read ({brief(error)}); copy it again") from None
    except Exception as error:  # each format's library raises many exception types
        raise EcgjaxError(
            f"{path}: is damaged or cut short ({brief(error)}); copy it again"
        ) from error


def locate(path: Path) -> Path:
    """Resolve a path to the file to open: a signal file's header, or a bare name plus a suffix."""
    suffix = path.suffix.lower()
    base = path.with_suffix("") if suffix in (".mat", ".dat") else path
    headers = [] if suffix == ".hea" else [Path(f"{base}.hea"), Path(f"{base}.HEA")]
    with suppress(OSError):  # such as a name that is too long
        for candidate in chain(
            (h for h in headers if _describes(h, path)),
            [path],
            (Path(f"{path}{end}{packed}") for packed in ("", ".gz") for end in SUFFIXES),
        ):
            if candidate.is_file():
                return candidate
        if container_of(path):
            return path
        if path.is_dir():
            raise EcgjaxError(f"{path}: is a folder; name one record in it")
    raise EcgjaxError(f"{path}: no such file; check the path")


def _describes(header: Path, path: Path) -> bool:
    """Whether `header` describes `path`. A.mat next to A.hea and A.dat is a separate record."""
    if path.suffix.lower() != ".mat" or not (header.is_file() and path.is_file()):
        return True
    try:
        return any(
            channel.file.lower().endswith(".mat") for channel in read_header(header).channels
        )
    except EcgjaxError:
        return True  # reported when it is read
