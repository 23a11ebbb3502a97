"""CSV files as spreadsheets save them."""

import csv
import io
import re
from pathlib import Path

from ecgjax._errors import EcgjaxError
from ecgjax._files import from_text, read_text

Line = tuple[int, list[str]]  # its number, and its trimmed cells


def read_lines(path: Path) -> list[Line]:
    """Whatever the delimiter, and without empty lines and comments."""
    text = read_text(path, legacy=True)
    delimiter = max(",;\t|", key=lambda mark: sum(mark in line for line in text.split("\n")))
    if delimiter == ";":
        text = re.sub(r"(?<=\d),0+\b", "", text)  # whole numbers with a decimal comma
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        lines = [(reader.line_num, [from_text(c).strip() for c in cells]) for cells in reader]
    except csv.Error as error:
        raise EcgjaxError(f"{path}: not a CSV file ({error}); save it as one") from None
    return [(n, cells) for n, cells in lines if any(cells) and not cells[0].startswith("#")]


def cell(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def whole(text: str) -> str:
    """Spreadsheets and pandas write 7 as 7.0."""
    return re.sub(r"^(\d+)\.0*$", r"\1", text)
