"""The Hefei Hi-Tech Cup's label table."""

import re
from pathlib import Path

from ecgjax._errors import EcgjaxError
from ecgjax._files import read_start, read_text
from ecgjax.io._demographics import parse_age, parse_sex
from ecgjax.io.labels._table import Row, Table, record_key


def is_hefei_table(path: Path) -> bool:
    return bool(re.match(r"\s*[^\s,;]+\.txt\t", read_start(path)))


def read_hefei_table(path: Path) -> Table:
    """Read tab-separated file, age, sex and labels. X.txt describes folder X, if that exists."""
    rows: dict[str, Row] = {}
    text = read_text(path, legacy=True, code_page="gb18030")
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip():
            continue
        name, age, sex, *labels = [cell.strip() for cell in line.split("\t")] + ["", ""]
        if (age and not re.fullmatch(r"-?[\d.]+|nan", age, re.I)) or " " in name or not name:
            raise EcgjaxError(
                f"{path}: line {number} is not file, age, sex and labels between tabs; correct it"
            )
        row = Row(tuple(filter(None, labels)), age=parse_age(age), sex=parse_sex(sex))
        if rows.setdefault(record_key(name), row) != row:
            raise EcgjaxError(f"{path}: line {number} contradicts one for {name}; keep one line")
    namesake = path.with_suffix("")
    return Table(path, namesake if namesake.is_dir() else path.parent, rows)
