"""The Hefei Hi-Tech Cup's text files: records with a line of lead names, and their label table."""

import re
from pathlib import Path

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax._files import read_start, read_text
from ecgjax._leads import STANDARD_LEADS
from ecgjax.config._schema import Hints
from ecgjax.io._record import parse_age, parse_sex
from ecgjax.io._signals import Stored
from ecgjax.io._table import Row, Table, record_key

_LEADS = ["I", "II", "V1", "V2", "V3", "V4", "V5", "V6"]


def is_hefei_table(path: Path) -> bool:
    return bool(re.match(r"\s*[^\s,;]+\.txt\t", read_start(path)))


def assume_hefei(stored: Stored, table: np.ndarray, has_spaces: bool, hints: Hints) -> None:
    """Whole numbers for Hefei's eight leads imply 500 Hz and 4.88 µV. Derived leads may follow."""
    names = [channel.name for channel in stored.channels if not channel.units]
    if len(names) != table.shape[1] or set(names[:8]) != set(_LEADS):
        return
    own = table[:, :8]
    if set(names) <= set(STANDARD_LEADS) and np.array_equal(own, own.round(), equal_nan=True):
        stored.usual = Hints(fs=500, units="4.88uV")
        if (names != _LEADS or not has_spaces) and not (hints.fs and hints.units):
            stored.warnings.append("is taken as Hefei's (500 Hz, 4.88 µV); confirm with flags")


def read_hefei_table(path: Path) -> Table:
    """Tab-separated: file, age, sex, then labels. X.txt is about a folder X, if there is one."""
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
