"""Which format a file has."""

import re
from collections.abc import Callable
from pathlib import Path

from ecgjax._errors import EcgjaxError
from ecgjax._files import read_start
from ecgjax.config._data_keys import Hints
from ecgjax.io._limits import check_file
from ecgjax.io._signals import SettledSignals, Signals, Stored
from ecgjax.io.formats._delimited import read_table_of_samples
from ecgjax.io.formats._dicom import read_dicom
from ecgjax.io.formats._edf import read_edf
from ecgjax.io.formats._matlab import read_matlab
from ecgjax.io.formats._muse import ROOT, read_muse
from ecgjax.io.formats._numpy import read_npy, read_npz
from ecgjax.io.formats._wfdb_segments import open_wfdb
from ecgjax.io.labels._column_roles import names_records
from ecgjax.io.labels._table import SUFFIXES
from ecgjax.io.text._column_titles import is_ecg, is_lead, parse_title
from ecgjax.io.text._numbers import find_delimiter, is_text, is_value, split

Reader = Callable[[Path, Hints], Stored]

_BY_SUFFIX: dict[str, Reader] = {
    ".mat": read_matlab,
    ".npy": read_npy,
    ".npz": read_npz,
    ".edf": read_edf,
    ".bdf": read_edf,
    ".xml": read_muse,
    ".dcm": read_dicom,
    ".csv": read_table_of_samples,
    ".tsv": read_table_of_samples,
    ".txt": read_table_of_samples,
}
_BY_START: dict[bytes, Reader] = {
    rb"(?s).{128}DICM": read_dicom,
    rb"MATLAB \d": read_matlab,
    rb"\x93NUMPY": read_npy,
    rb"(?s)(0 {7}|\xffBIOSEMI).{160}\d\d\.\d\d\.": read_edf,
}
NAMES = "WFDB, MATLAB, NumPy, CSV or text, EDF, GE MUSE XML or DICOM"
_SNIFFED = 2**14  # bytes


def open_signals(path: Path, hints: Hints) -> Signals:
    suffix = path.suffix.lower()
    if suffix == ".hea":
        return open_wfdb(path, hints)
    check_file(path)
    if not (reader := _by_start(path) or _BY_SUFFIX.get(suffix) or _by_text(path)):
        raise EcgjaxError(
            f"has no header; put {path.stem}.hea beside it"
            if suffix == ".dat"
            else f"is not in a format that we read; save it as {NAMES}"
        )
    return SettledSignals(path, reader(path, hints), hints)


def is_record(path: Path) -> bool:
    """Tells a folder's records from its notes and tables. A damaged one counts, to be reported."""
    suffix = path.suffix.lower()
    if suffix in SUFFIXES and _BY_SUFFIX.get(suffix) not in (read_muse, read_table_of_samples):
        return True
    if not path.is_file():
        return False
    if suffix in SUFFIXES:
        return bool(_by_text(path))
    return not suffix and path.name != "DICOMDIR" and bool(_by_start(path))


def _by_start(path: Path) -> Reader | None:
    try:
        with path.open("rb") as file:
            start = file.read(256)
    except OSError:
        return None
    return next((reader for pattern, reader in _BY_START.items() if re.match(pattern, start)), None)


def _by_text(path: Path) -> Reader | None:
    text = read_start(path, _SNIFFED)
    if text.lstrip().startswith("<"):
        return read_muse if f"<{ROOT}" in text else None
    lines = [line[:2000] for line in text.replace("\0", "?").split("\n") if line.strip()]
    delimiter = find_delimiter(lines[-9:])
    for line in lines[:3]:
        names = [parse_title(cell).name for cell in split(line, delimiter)[:16]]
        if 2 * sum(map(is_lead, names)) > len(names):
            return read_table_of_samples
    rows = [split(line, delimiter) for line in lines[:150]]
    if any(map(names_records, rows[:5])):
        return None
    # A table of codes has words in every row. Samples may too, but then a title says ECG.
    titles = (cell for row in rows[:20] if not any(map(is_value, row)) for cell in row[:16])
    most_words = 3 * any(is_ecg(parse_title(cell).name) for cell in titles)
    full = sum(any(map(is_value, row)) and sum(map(is_text, row)) <= most_words for row in rows)
    has_long_row = any(sum(map(is_value, row)) > 60 for row in rows)
    return read_table_of_samples if full > max(40, len(rows) / 2) or has_long_row else None
