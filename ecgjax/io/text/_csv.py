"""CSV files as spreadsheets save them."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

from ecgjax._errors import EcgjaxError
from ecgjax._files import from_text, read_text

Line = tuple[int, list[str]]  # its number, and its trimmed cells


def read_lines(path: Path) -> list[Line]:
    return list(each_line(path))


def each_line(path: Path) -> Iterator[Line]:
    """Whatever the delimiter, and without empty lines and comments."""
    text = read_text(path, legacy=True)
    delimiter = max(",;\t|", key=lambda mark: len(re.findall(f"[{mark}].*", text)))
    if delimiter == ";":
        text = re.sub(r"(?<=\d),0+\b", "", text)  # whole numbers with a decimal comma
    lines = (line[0] for line in re.finditer(".*\n|.+", text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [(from_text(cell) if cell[:1] == "'" else cell).strip() for cell in row]
            if any(cells) and not cells[0].startswith("#"):
                yield reader.line_num, cells
    except csv.Error as error:
        raise EcgjaxError(f"{path}: not a CSV file ({error}); save it as one") from None


def cell(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def whole(text: str) -> str:
    """Spreadsheets and pandas write 7 as 7.0."""
    number, _, decimals = text.partition(".")
    return number if number.isdecimal() and not decimals.strip("0") else text
