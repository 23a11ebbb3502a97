"""Reading tables as spreadsheets save them: CSV, gzipped CSV and Excel workbooks."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ecgjax._errors import EcgjaxError
from ecgjax._files import decoded, from_text, read_text
from ecgjax.io._archives import copy_gunzipped, sheet_as_csv, unpacking

Line = tuple[int, list[str]]  # the line number, and the stripped cells


def read_lines(path: Path) -> list[Line]:
    return list(each_line(path))


def each_line(path: Path) -> Iterator[Line]:
    """Yield a table's lines, detecting the delimiter and skipping empty lines and comments."""
    text = text_of(path)
    delimiter = max(",;\t|", key=lambda mark: len(re.findall(f"[{mark}].*", text)))
    if stated := re.match(r'"?sep=(.)"?\n', text):  # Excel's delimiter hint
        delimiter, text = stated[1], text[stated.end() - 1 :]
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


def text_of(path: Path) -> str:
    start = b""
    with suppress(OSError), path.open("rb") as file:  # `read_text` reports the error
        start = file.read(4)
    with unpacking(path):
        if start == b"\xd0\xcf\x11\xe0":
            raise EcgjaxError("is a legacy Excel workbook (.xls); save it as .xlsx or CSV")
        if start == b"PK\3\4":
            return sheet_as_csv(path)
        if start.startswith(b"\x1f\x8b"):
            copy_gunzipped(path, data := io.BytesIO())
            return decoded(data.getvalue(), path, legacy=True)
    return read_text(path, legacy=True)


def cell(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def whole(text: str) -> str:
    """Strip a whole number's zero decimals, since spreadsheets and pandas write 7 as 7.0."""
    number, _, decimals = text.partition(".")
    return number if number.isdecimal() and not decimals.strip("0") else text
