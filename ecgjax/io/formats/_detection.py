"""Detecting a file's format, and which files in a folder are records."""

import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from ecgjax._errors import EcgjaxError, some
from ecgjax._files import read_start
from ecgjax.config._data_keys import Hints
from ecgjax.io._limits import check_file
from ecgjax.io._names import HDF5_SUFFIXES, MAIN_SUFFIXES, bare
from ecgjax.io._signals import ResolvedSignals, Signals, Stored
from ecgjax.io.formats._delimited import read_table_of_samples
from ecgjax.io.formats._edf import read_edf
from ecgjax.io.formats._ishne import read_ishne
from ecgjax.io.formats.arrays._matlab import read_matlab
from ecgjax.io.formats.arrays._numpy import read_npy, read_npz
from ecgjax.io.formats.arrays._stacks import read_hdf5
from ecgjax.io.formats.carts._aecg import read_aecg
from ecgjax.io.formats.carts._dicom import read_dicom
from ecgjax.io.formats.carts._muse import read_muse
from ecgjax.io.formats.carts._philips import read_philips
from ecgjax.io.formats.carts._scp import read_scp
from ecgjax.io.formats.carts._xml import parse_xml
from ecgjax.io.formats.wfdb._header import read_header
from ecgjax.io.formats.wfdb._segments import open_wfdb
from ecgjax.io.labels._column_roles import names_records
from ecgjax.io.labels._of_record import is_table
from ecgjax.io.text._column_titles import is_ecg, is_lead, parse_title
from ecgjax.io.text._numbers import find_delimiter, is_text, is_value, split

Reader = Callable[[Path, Hints], Stored]

_BY_XML_ROOT = {"RestingECG": read_muse, "restingecgdata": read_philips, "AnnotatedECG": read_aecg}


def _read_xml(path: Path, hints: Hints) -> Stored:
    if (root := parse_xml(path)).tag not in _BY_XML_ROOT:
        raise EcgjaxError("is not GE MUSE, Philips or HL7 aECG XML; export it as DICOM or CSV")
    return _BY_XML_ROOT[root.tag](root)


_BY_SUFFIX: dict[str, Reader] = {
    ".mat": read_matlab,
    ".npy": read_npy,
    ".npz": read_npz,
    **dict.fromkeys(HDF5_SUFFIXES, read_hdf5),
    ".edf": read_edf,
    ".bdf": read_edf,
    ".xml": _read_xml,
    ".dcm": read_dicom,
    ".scp": read_scp,
    ".csv": read_table_of_samples,
    ".tsv": read_table_of_samples,
    ".txt": read_table_of_samples,
}
_BY_MAGIC: dict[bytes, Reader] = {
    rb"(?s).{128}DICM": read_dicom,
    rb"MATLAB \d": read_matlab,
    rb"\x93NUMPY": read_npy,
    rb"\x89HDF": read_hdf5,
    rb"ISHNE1": read_ishne,
    rb"(?s).{16}SCPECG": read_scp,
    rb"(?s)(0 {7}|\xffBIOSEMI).{160}\d\d\.\d\d\.": read_edf,
}
NAMES = "WFDB, MATLAB, NumPy, HDF5, CSV or text, EDF, ISHNE, a cart's XML, SCP-ECG or DICOM"
SNIFF_BYTES = 2**14
_KNOWN_BY_CONTENT = (".csv", ".tsv", ".txt", ".xml", ".ecg", ".gz", ".zip", "")


def open_plain(path: Path, hints: Hints) -> Signals:
    """Open an uncompressed file that holds one record."""
    suffix = path.suffix.lower()
    if suffix == ".hea":
        return open_wfdb(path, hints)
    check_file(path)
    if not (reader := _by_magic(path) or _BY_SUFFIX.get(suffix) or _by_text(path)):
        raise EcgjaxError(
            f"has no header; put {path.stem}.hea beside it"
            if suffix == ".dat"
            else f"is not in a format that we read; save it as {NAMES}"
        )
    return ResolvedSignals(path, reader(path, hints), hints)


def is_record(path: Path) -> bool:
    """Whether a file is a record, not a note or table. Damaged records count, to be reported."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in (".ecg", ""):  # the first is also a suffix of WFDB annotations
        return path.name != "DICOMDIR" and path.is_file() and bool(_by_magic(path))
    if _BY_SUFFIX.get(suffix) in (_read_xml, read_table_of_samples):
        return path.is_file() and bool(_by_text(path))
    is_covariates = path.name.endswith("_tabular_features.npy")  # EchoNext's
    return suffix in (*_BY_SUFFIX, ".hea", ".dat") and not is_covariates


def records_among(files: list[Path]) -> list[Path]:
    """A folder's records: headers, and files that no header claims. Copies by format count once."""
    headers = [file for file in files if file.suffix.lower() == ".hea"]
    stems = {header.stem for header in headers}
    loose = [f for f in files if bare(f.name) not in stems and not is_table(f) and is_record(f)]
    plain = {file.name for file in loose}
    loose = [f for f in loose if f.suffix.lower() != ".gz" or f.stem not in plain]
    kinds = {file: Path(file.name.lower().removesuffix(".gz")).suffix for file in loose}
    packed = {bare(file.name) for file in loose if kinds[file] == ".hea"}
    main = {bare(file.name) for file in loose if kinds[file] in MAIN_SUFFIXES}
    loose = [
        file
        for file, kind in kinds.items()
        if kind == ".hea" or bare(file.name) not in (packed if kind in MAIN_SUFFIXES else main)
    ]
    # Only a multi-segment header lacks a signal file of the same name.
    paired = {file.stem for file in files if file.suffix.lower() in (".dat", ".mat")}
    claiming = [header for header in headers if loose or header.stem not in paired]
    claimed = {name for header in claiming for name in claimed_by(header)}
    return [file for file in (*headers, *loose) if file.name not in claimed]


def blank_among(files: list[Path], records: list[Path]) -> list[Path]:
    """The files that could have been records, but are empty or zero-filled, as after a crash."""

    def is_blank(file: Path) -> bool:
        with suppress(OSError), file.open("rb") as opened:
            return not opened.read(SNIFF_BYTES).strip(b"\0\r\n\t \xef\xbb\xbf")
        return False

    names = {bare(record.name) for record in records}
    return [
        file
        for file in files
        if file.suffix.lower() in _KNOWN_BY_CONTENT and bare(file.name) not in names
        if not is_table(file) and file.is_file() and is_blank(file)
    ]


def blank_warning(names: list[str]) -> list[str]:
    text = f"passed over {len(names):,} file(s) that are empty or filled with zeros: {some(names)}"
    return [text] * bool(names)


def claimed_by(path: Path) -> set[str]:
    try:
        header = read_header(path)
    except EcgjaxError:
        return set()  # reported when the record is read
    names = {c.file for c in header.channels} | {f"{part.name}.hea" for part in header.segments}
    return names - {path.name}


def _by_magic(path: Path) -> Reader | None:
    try:
        with path.open("rb") as file:
            start = file.read(256)
    except OSError:
        return None
    return next((reader for pattern, reader in _BY_MAGIC.items() if re.match(pattern, start)), None)


def _by_text(path: Path) -> Reader | None:
    text = read_start(path, SNIFF_BYTES)
    if text.lstrip().startswith("<"):
        return _read_xml if re.search(rf"<(\w+:)?({'|'.join(_BY_XML_ROOT)})", text) else None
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
    max_words = 3 * any(is_ecg(parse_title(cell).name) for cell in titles)
    full = sum(any(map(is_value, row)) and sum(map(is_text, row)) <= max_words for row in rows)
    has_long_row = any(sum(map(is_value, row)) > 60 for row in rows)
    return read_table_of_samples if full > max(40, len(rows) / 2) or has_long_row else None
