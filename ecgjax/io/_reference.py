"""CPSC2018's label table, `REFERENCE.csv`."""

import csv
import functools
import io
import re
from pathlib import Path

from ecgjax._errors import EcgjaxError
from ecgjax._files import read_text
from ecgjax.io._cpsc import CPSC_CLASSES

Reference = dict[str, tuple[str, ...]]
Row = tuple[int, list[str]]

REFERENCE_NAMES = ("REFERENCE.csv", "REFERENCE.CSV", "Reference.csv", "reference.csv")
_RECORD_COLUMN = re.compile(r"(record(ing)?|file)[ _]?(name|id)?|name|id", re.IGNORECASE)
_LABEL_COLUMN = re.compile(r".*label.*|result|dx|class|diagnosis", re.IGNORECASE)
_ORDINALS = ("first", "second", "third")
_EMPTY = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-")


def reference_in(folder: Path) -> Reference:
    """The folder's table, or an empty one. It is parsed once for all the folder's records."""
    for path in (folder / name for name in REFERENCE_NAMES):
        if path.is_file():
            status = path.stat()
            return _remembered(path.resolve(), (status.st_ctime_ns, status.st_size))
    return {}


@functools.lru_cache(maxsize=4)
def _remembered(path: Path, _stamp: tuple[int, int]) -> Reference:
    return read_reference(path)


def read_reference(path: Path) -> Reference:
    """Each record's labels, first label first. The numbers 1 to 9 become CPSC's class names."""
    rows, record_column, label_columns = _table(path)
    reference: Reference = {}
    for number, row in rows:
        cells = dict(enumerate(row))
        where = f"{path}: line {number}"
        name = re.sub(r"\.(mat|hea|dat)$", "", cells.get(record_column, ""))
        parts = [part for i in label_columns for part in re.split("[,;|]", cells.get(i, ""))]
        given = [part.strip() for part in parts if part.strip().lower() not in _EMPTY]
        labels = tuple(dict.fromkeys(_label(text, where) for text in given))
        if not name:
            raise EcgjaxError(f"{where} names no record; fill it in or remove it")
        if reference.setdefault(name, labels) != labels:
            raise EcgjaxError(f"{where} gives {name} other labels than before; keep one line")
    if not reference:
        raise EcgjaxError(f"{path}: lists no records; expected columns Recording,First_label,...")
    return reference


def _table(path: Path) -> tuple[list[Row], int, list[int]]:
    """The rows below any title and header, the record's column, and the labels' columns."""
    text = read_text(path, legacy=True)
    delimiter = max(",;\t|", key=lambda mark: sum(mark in line for line in text.split("\n")))
    if delimiter == ";":
        text = re.sub(r"(?<=\d),0+\b", "", text)  # whole numbers with a decimal comma
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise EcgjaxError(f"{path}: not a CSV file ({error}); save it as one") from None
    rows = [(number, row) for number, row in rows if any(row) and not row[0].startswith("#")]

    for position, (_, row) in enumerate(rows):
        records = [i for i, cell in enumerate(row) if _RECORD_COLUMN.fullmatch(cell)]
        labels = [i for i, cell in enumerate(row) if _LABEL_COLUMN.fullmatch(cell)]
        if records and (labels or len(row) <= 2):
            record = min(records, key=lambda i: not row[i].lower().startswith("record"))
            labels = labels or [1 - record]
            body = [line for line in rows[position + 1 :] if line[1] != row]
            return body, record, sorted(labels, key=lambda i: _rank(row[i]))
    return rows, 0, list(range(1, max((len(row) for _, row in rows), default=0)))


def _rank(title: str) -> int:
    return next((n for n, word in enumerate(_ORDINALS) if word in title.lower()), len(_ORDINALS))


def _label(text: str, where: str) -> str:
    if code := re.fullmatch(r"(\d{6,})(\.0*)?", text):  # SNOMED
        return code[1]
    try:
        number = float(text)
    except ValueError:
        return text
    if number not in range(1, len(CPSC_CLASSES) + 1):
        raise EcgjaxError(f"{where} has label {text}; use 1 to 9, a class name or a SNOMED code")
    return CPSC_CLASSES[int(number) - 1]
