"""The one way in: a path to a Record."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from ecgjax._errors import EcgjaxError, brief, naming
from ecgjax.config._schema import Hints, validate
from ecgjax.io._cpsc import read_cpsc
from ecgjax.io._hefei import read_hefei
from ecgjax.io._lookup import with_table_facts
from ecgjax.io._record import Record, millivolts_per
from ecgjax.io._wfdb import read_wfdb


def read_record(
    path: str | os.PathLike[str],
    fs: float | None = None,
    units: str | None = None,
    leads: Sequence[str] | str | None = None,
) -> Record:
    """Read a WFDB record (by either file's name, or without a suffix), a CPSC2018 `.mat` or a
    Hefei `.txt`.

    `fs`, `units` and `leads` are for files that do not state them. A label table in or above its
    folder adds labels, age, sex and patient. docs/data.md describes the formats and tables.

    Raises:
        EcgjaxError: the file is missing or damaged, or contradicts an argument.

    >>> import tempfile, numpy as np, wfdb
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     counts = np.array([[0], [500]])
    ...     wfdb.wrsamp("a", 250, ["uV"], ["AVR"], d_signal=counts, fmt=["16"],
    ...                 adc_gain=[1], baseline=[0], write_dir=folder)
    ...     record = read_record(f"{folder}/a.hea")
    >>> record.fs, record.leads, record.signal.tolist()
    (250.0, ('aVR',), [[0.0], [0.5]])
    """
    file = locate(Path(path).expanduser())
    return with_table_facts(read_file(file, make_hints(fs, units, leads)), file)


def make_hints(fs: float | None, units: str | None, leads: Sequence[str] | str | None) -> Hints:
    if units is not None and not millivolts_per(units):
        raise EcgjaxError(f"units '{units}' are not a voltage; give V, mV or uV")
    names = leads.split(",") if isinstance(leads, str) else leads
    return validate(Hints, {"fs": fs, "units": units, "leads": names}, "arguments")


def read_file(path: Path, hints: Hints) -> Record:
    """A header or a headerless file, with the labels that it holds itself."""
    with naming_faults(path):
        match path.suffix.lower():
            case ".hea":
                return read_wfdb(path, hints)
            case ".mat":
                return read_cpsc(path, hints)
            case ".txt":
                return read_hefei(path, hints)
            case ".dat":
                raise EcgjaxError(f"has no header; put {path.stem}.hea beside it")
        raise EcgjaxError(
            "is not in a format that we read; give a WFDB record, a CPSC2018 .mat or a Hefei .txt"
        )


@contextmanager
def naming_faults(path: Path) -> Iterator[None]:
    try:
        yield
    except EcgjaxError as error:
        raise naming(path, error) from None
    except (OSError, OverflowError) as error:
        raise EcgjaxError(f"{path}: cannot be read ({brief(error)}); copy it again") from None


def locate(path: Path) -> Path:
    suffix = path.suffix.lower()
    if suffix == ".hea" and path.is_file():
        return path
    base = path.with_suffix("") if suffix in (".mat", ".dat") else path
    for candidate in (Path(f"{base}.hea"), Path(f"{base}.HEA"), path, Path(f"{path}.mat")):
        if candidate.is_file():
            return candidate
    cause = (
        "is a folder; name one record in it" if path.is_dir() else "no such file; check the path"
    )
    raise EcgjaxError(f"{path}: {cause}")
