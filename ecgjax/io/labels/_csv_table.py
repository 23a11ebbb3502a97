"""Label tables in CSV: CPSC2018's `REFERENCE.csv`, and user-defined tables."""

import re
from pathlib import Path

from ecgjax._errors import EcgjaxError, about, some
from ecgjax.io._demographics import parse_age, parse_sex
from ecgjax.io.labels._column_roles import Columns, find_columns, flag
from ecgjax.io.labels._columns import columns_of
from ecgjax.io.labels._cpsc import CPSC_CLASSES
from ecgjax.io.labels._databases import layout_of
from ecgjax.io.labels._numbers import UNKNOWN, read_targets
from ecgjax.io.labels._table import Row, Table, Wanted, record_key
from ecgjax.io.text._csv import Line, cell, read_lines, whole


def read_reference(path: Path, wanted: Wanted = Wanted(cpsc_numbers=True)) -> Table:  # noqa: B008
    """Read a CSV label table. Each record's primary label (First_label) comes first."""
    with about(path):
        lines, columns = find_columns(read_lines(path), wanted)
    kept = columns_of(path, columns.titles, lines, (*wanted.outcomes, *wanted.others))
    facts, warnings = _facts(lines, columns.facts)
    if columns.ignored:
        taken = some(list(columns.flags.values()))
        warnings.append(f"the labels are the columns {taken}, and not {some(columns.ignored)}")
    # In a table without any 0, a 1 means present and an empty cell means absent.
    has_zeros = any(flag(cell(cells, i)) is False for _, cells in lines for i in columns.flags)
    names = _record_names(lines, columns)
    rows: dict[str, Row] = {}
    for index, ((number, cells), metadata) in enumerate(zip(lines, facts, strict=True)):
        where = f"{path}: line {number}"
        name = names[index]
        labels = None if wanted.outcomes else _labels(cells, columns, where, wanted.cpsc_numbers)
        values = read_targets(cells, columns.targets, where)
        unknown = tuple(
            label
            for i, label in columns.flags.items()
            if flag(text := cell(cells, i)) is None and (text or has_zeros)
        )
        negative = not labels and _is_negative(cells, columns)
        row = Row(
            labels, values=values, negative=negative, unknown=unknown, index=index, **metadata
        )
        if not name:
            raise EcgjaxError(f"{where} names no record; fill it in or remove it")
        earlier = rows.setdefault(name, row)
        if earlier != row or any(
            x.texts[earlier.index or 0] != x.texts[index] for x in kept.values()
        ):
            what = "other labels" if earlier.labels != row.labels else "other details"
            raise EcgjaxError(f"{where} gives {name} {what} than before; keep one line")
    if not rows:
        raise EcgjaxError(f"{path}: lists no records; expected columns Recording,First_label,...")
    if blanks := sum(len(row.unknown) for row in rows.values()):
        warnings.append(f"{blanks} label cell(s) hold neither 0 nor 1, and are left out as unknown")
    if columns.flags and not has_zeros:
        warnings.append("no label cell holds a 0, so empty ones are read as 0")
    warnings = [f"{path}: {warning}" for warning in warnings]
    doubt = columns.doubt and f"{path}: {columns.doubt}"
    flags = tuple(columns.flags.values())
    return Table(path, path.parent, rows, warnings, doubt, flags, kept, columns.titles)


def _record_names(lines: list[Line], columns: Columns) -> list[str]:
    if (layout := layout_of(columns.titles)) and layout.names:
        return layout.names([cell(cells, columns.facts["split"]) for _, cells in lines])
    texts = [cell(cells, columns.record) for _, cells in lines]
    # pandas writes ids as floats if their column ever had a missing value.
    as_floats = all(re.fullmatch(r"\d+\.0", text) for text in texts)
    return [record_key(text.removesuffix(".0" * as_floats)) for text in texts]


def _labels(
    cells: list[str], columns: Columns, where: str, cpsc_numbers: bool
) -> tuple[str, ...] | None:
    if columns.flags:
        for i, name in columns.flags.items():
            if (text := cell(cells, i)).lower() not in UNKNOWN and flag(text) is None:
                raise EcgjaxError(
                    f"{where} has '{text[:40]}' under {name}; write 0 or 1, or leave it empty"
                )
        return tuple(name for i, name in columns.flags.items() if flag(cell(cells, i)))
    if (columns.facts or columns.doubt) and not columns.labels:
        return None
    given = [
        label for column in columns.labels for label in columns.split(cell(cells, column)) if label
    ]
    return tuple(dict.fromkeys(_cpsc_label(t, where) if cpsc_numbers else t for t in given))


def _is_negative(cells: list[str], columns: Columns) -> bool:
    if columns.flags:
        return any(flag(cell(cells, column)) is False for column in columns.flags)
    return any(cell(cells, column).lower() in ("none", "[]") for column in columns.labels)


def _cpsc_label(text: str, where: str) -> str:
    if re.fullmatch(r"\d{6,}", text):  # SNOMED
        return text
    try:
        number = float(text)
    except ValueError:
        return text
    if number not in range(1, len(CPSC_CLASSES) + 1):
        raise EcgjaxError(
            f"{where} has label {text}; use 1 to 9, a class name or a SNOMED code, or for custom "
            "numbers, a card that lists them or data.card=custom"
        )
    return CPSC_CLASSES[int(number) - 1]


def _facts(lines: list[Line], columns: dict[str, int]) -> tuple[list[dict], list[str]]:
    """Each line's patient, age, sex and split, and warnings about what was not understood."""
    texts = {
        fact: [whole(cell(cells, column)) for _, cells in lines] for fact, column in columns.items()
    }
    given = {
        fact: [None if text.lower() in UNKNOWN else text for text in column]
        for fact, column in texts.items()
    }
    values: dict[str, list] = dict(given)
    warnings = []
    if "split" in given and any(given["split"]):
        values["split"] = [text or "train" for text in given["split"]]
    if "age" in given:
        values["age"] = list(map(parse_age, given["age"]))
    if "sex" in given:
        # A 2 implies ISO 5218's codes. Without one we can only guess, and use PTB-XL's.
        codes = {"0": None, "1": "male", "2": "female"} if "2" in given["sex"] else {}
        values["sex"] = [codes.get(text or "", parse_sex(text)) for text in given["sex"]]
        if {"0", "1", "2"} & set(given["sex"]):
            male, female = "12" if codes else "01"
            warnings.append(f"sex {male} is read as male and {female} as female; M and F are safer")
    if given.pop("is_male", None) is not None:
        sexes = (
            {True: "male", False: "female", None: None}[flag(text or "")]
            for text in values.pop("is_male")
        )
        values.setdefault("sex", list(sexes))
    for fact, column in given.items():
        if bad := [t for t, value in zip(column, values[fact], strict=True) if t and value is None]:
            warnings.append(f"{fact} is taken as unknown for {some(list(dict.fromkeys(bad)))}")
    return [{fact: values[fact][i] for fact in values} for i in range(len(lines))], warnings
