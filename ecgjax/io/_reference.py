"""Label tables in CSV: CPSC2018's `REFERENCE.csv`, and one's own."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ecgjax._errors import EcgjaxError, some
from ecgjax._files import read_text
from ecgjax.io._cpsc import CPSC_CLASSES
from ecgjax.io._record import parse_age, parse_sex
from ecgjax.io._table import Row, Table, record_key

Line = tuple[int, list[str]]

_RECORD_COLUMN = re.compile(
    r"(record(ing)?|file)[ _]?(name|id|path)?|name|id|ecg[ _]?id|path", re.I
)
_LABEL_COLUMN = re.compile(r".*label.*|result|dx|class(es)?|diagnos[ie]s", re.I)
_FACT_COLUMNS = {
    "patient": re.compile(r"(patient|subject)[ _]?(id)?", re.I),
    "age": re.compile(r"(patient[ _])?age", re.I),
    "sex": re.compile(r"(patient[ _])?(sex|gender)", re.I),
    "split": re.compile(r"split", re.I),
}
_ORDINALS = ("first", "second", "third")
_EMPTY = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-")
_UNKNOWN = (*_EMPTY, "unknown", "?")
_FLAGS = {"0": False, "1": True, "false": False, "true": True, "": False}


@dataclass(frozen=True)
class _Columns:
    record: int
    labels: Sequence[int]
    facts: dict[str, int]
    flags: dict[int, str]  # a column of 0 and 1 for each label, in place of `labels`


def read_reference(path: Path, cpsc_numbers: bool = True) -> Table:
    """First labels come first. With `cpsc_numbers`, 1 to 9 become CPSC2018's class names."""
    lines, columns = _body(_lines(path))
    facts, warnings = _facts(lines, columns.facts)
    rows: dict[str, Row] = {}
    for (number, cells), known in zip(lines, facts, strict=True):
        where = f"{path}: line {number}"
        name = record_key(_cell(cells, columns.record))
        labels = _labels(cells, columns, where, cpsc_numbers)
        row = Row(labels, negative=not labels and _says_none(cells, columns), **known)
        if not name:
            raise EcgjaxError(f"{where} names no record; fill it in or remove it")
        if (earlier := rows.setdefault(name, row)) != row:
            what = "other labels" if earlier.labels != row.labels else "other details"
            raise EcgjaxError(f"{where} gives {name} {what} than before; keep one line")
    if not rows:
        raise EcgjaxError(f"{path}: lists no records; expected columns Recording,First_label,...")
    return Table(path, path.parent, rows, [f"{path}: {warning}" for warning in warnings])


def _lines(path: Path) -> list[Line]:
    text = read_text(path, legacy=True)
    delimiter = max(",;\t|", key=lambda mark: sum(mark in line for line in text.split("\n")))
    if delimiter == ";":
        text = re.sub(r"(?<=\d),0+\b", "", text)  # whole numbers with a decimal comma
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise EcgjaxError(f"{path}: not a CSV file ({error}); save it as one") from None
    return [(n, cells) for n, cells in lines if any(cells) and not cells[0].startswith("#")]


def _body(lines: list[Line]) -> tuple[list[Line], _Columns]:
    """The lines below any title and header, and what their columns are."""
    for position, (_, head) in enumerate(lines):
        records = [i for i, title in enumerate(head) if _RECORD_COLUMN.fullmatch(title)]
        if not records or len(head) < 2:
            continue
        record = min(records, key=lambda i: not head[i].lower().startswith("record"))
        facts = {
            fact: i
            for fact, pattern in _FACT_COLUMNS.items()
            for i, title in enumerate(head)
            if pattern.fullmatch(title)
        }
        body = [line for line in lines[position + 1 :] if line[1] != head]
        labels = [i for i, title in enumerate(head) if _LABEL_COLUMN.fullmatch(title)]
        if not labels:
            labels = [i for i, t in enumerate(head) if t and i not in (*records, *facts.values())]
            cells = {_whole(_cell(cells, i)).lower() for _, cells in body for i in labels}
            if len(labels) > 1 and cells <= _FLAGS.keys():
                return body, _Columns(record, (), facts, {i: head[i] for i in labels})
        return body, _Columns(record, sorted(labels, key=lambda i: _rank(head[i])), facts, {})
    return lines, _Columns(0, range(1, max((len(cells) for _, cells in lines), default=0)), {}, {})


def _cell(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def _whole(text: str) -> str:
    """Spreadsheets and pandas write 7 as 7.0."""
    return re.sub(r"^(\d+)\.0*$", r"\1", text)


def _rank(title: str) -> int:
    return next((n for n, word in enumerate(_ORDINALS) if word in title.lower()), len(_ORDINALS))


def _labels(
    cells: list[str], columns: _Columns, where: str, cpsc_numbers: bool
) -> tuple[str, ...] | None:
    if columns.flags:
        flags = columns.flags.items()
        return tuple(name for i, name in flags if _FLAGS[_whole(_cell(cells, i)).lower()])
    if columns.facts and not columns.labels:
        return None
    parts: list[str] = []
    for text in (_cell(cells, column) for column in columns.labels):
        if text.startswith("[") and text.endswith("]"):  # a list, as pandas writes one
            text = re.sub("['\"]", "", text[1:-1])
        parts += text.split() if re.fullmatch(r"[\d ]+", text) else re.split("[,;|]", text)
    given = [_whole(part.strip()) for part in parts if part.strip().lower() not in _EMPTY]
    return tuple(dict.fromkeys(_cpsc_label(t, where) if cpsc_numbers else t for t in given))


def _says_none(cells: list[str], columns: _Columns) -> bool:
    if columns.flags:
        return any(_cell(cells, column) for column in columns.flags)
    return any(_cell(cells, column).lower() in ("none", "[]") for column in columns.labels)


def _cpsc_label(text: str, where: str) -> str:
    if re.fullmatch(r"\d{6,}", text):  # SNOMED
        return text
    try:
        number = float(text)
    except ValueError:
        return text
    if number not in range(1, len(CPSC_CLASSES) + 1):
        raise EcgjaxError(
            f"{where} has label {text}; use 1 to 9, a class name or a SNOMED code, or for numbers "
            "of your own, a card that lists them or data.card=custom"
        )
    return CPSC_CLASSES[int(number) - 1]


def _facts(lines: list[Line], columns: dict[str, int]) -> tuple[list[dict], list[str]]:
    """Each line's patient, age, sex and split, and warnings about what was not understood."""
    texts = {
        fact: [_whole(_cell(cells, column)) for _, cells in lines]
        for fact, column in columns.items()
    }
    given = {
        fact: [None if text.lower() in _UNKNOWN else text for text in column]
        for fact, column in texts.items()
    }
    values: dict[str, list] = dict(given)
    warnings = []
    if "split" in given and any(given["split"]):
        values["split"] = [text or "train" for text in given["split"]]
    if "age" in given:
        values["age"] = list(map(parse_age, given["age"]))
    if "sex" in given:
        # ISO 5218 has a 2. Without one we can only guess, and take PTB-XL's.
        codes = {"0": None, "1": "male", "2": "female"} if "2" in given["sex"] else {}
        values["sex"] = [codes.get(text or "", parse_sex(text)) for text in given["sex"]]
        if {"0", "1", "2"} & set(given["sex"]):
            male, female = "12" if codes else "01"
            warnings.append(f"sex {male} is read as male and {female} as female; M and F are safer")
    for fact, column in given.items():
        if odd := [t for t, value in zip(column, values[fact], strict=True) if t and value is None]:
            warnings.append(f"{fact} is taken as unknown for {some(list(dict.fromkeys(odd)))}")
    return [{fact: values[fact][i] for fact in values} for i in range(len(lines))], warnings
