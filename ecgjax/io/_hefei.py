"""The Hefei Hi-Tech Cup's text files: records with a line of lead names, and their label table."""

import re
from pathlib import Path

import numpy as np

from ecgjax._errors import EcgjaxError, brief
from ecgjax._files import read_start, read_text
from ecgjax._leads import STANDARD_LEADS, canonical_lead
from ecgjax.config._schema import Hints
from ecgjax.io._record import Record, millivolts_per, parse_age, parse_sex
from ecgjax.io._table import Row, Table, record_key

_LEADS = {"I", "II", "V1", "V2", "V3", "V4", "V5", "V6"}
_MV_PER_COUNT = 4.88e-3


def _lead_names(line: str) -> list[str]:
    names = [canonical_lead(name) for name in line.split()]
    return names if set(names) <= set(STANDARD_LEADS) else []


def is_hefei_record(path: Path) -> bool:
    """Tells a record from the notes and tables that also end in .txt."""
    return bool(_lead_names(read_start(path).strip().partition("\n")[0]))


def is_hefei_table(path: Path) -> bool:
    return bool(re.match(r"\s*[^\s,;]+\.txt\t", read_start(path)))


def read_hefei(path: Path, hints: Hints) -> Record:
    """Whole numbers for Hefei's eight leads imply 500 Hz and 4.88 µV each, but hints prevail."""
    head, *lines = read_text(path, legacy=True).strip().split("\n")
    if not (leads := _lead_names(head)):
        raise EcgjaxError("does not start with a line of lead names, such as 'I II V1'; add one")
    if hints.leads and list(hints.leads) != leads:
        raise EcgjaxError(f"names the leads {', '.join(leads)}, unlike --leads; drop the flag")
    if not lines:
        raise EcgjaxError("has no samples; copy it again")
    try:
        samples = np.loadtxt(lines, ndmin=2, comments=None)
    except ValueError as error:
        raise EcgjaxError(f"is not a table of numbers ({brief(error)}); copy it again") from None
    if samples.shape[1] != len(leads):
        raise EcgjaxError(f"has {samples.shape[1]} columns for {len(leads)} leads; correct line 1")

    own = samples[:, [lead in _LEADS for lead in leads]]
    as_published = set(leads) >= _LEADS and np.array_equal(own, own.round(), equal_nan=True)
    if not as_published and not (hints.fs and hints.units):
        raise EcgjaxError("is not whole numbers for Hefei's eight leads; give --fs and --units")
    scale = millivolts_per(hints.units or "") or _MV_PER_COUNT
    return Record(samples * scale, hints.fs or 500, leads, name=path.stem)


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
