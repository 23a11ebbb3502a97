"""Splitting a line of samples into cells, and parsing their numbers in any locale."""

import csv
import math
import re
from collections.abc import Iterable, Sequence

SPACES = " "  # as a delimiter: any run of white space
DELIMITERS = ("\t", ";", "|", ",", SPACES)

_MISSING = {
    *("", "nan", "-nan", "na", "n/a", "<na>", "null", "none", "-", "--", "?"),
    *("#n/a", "#div/0!", "#value!", "#ref!", "#num!"),
}
_NUMBER = re.compile(r"[-+−]?(\d[\d.,'\u00a0\u202f]*|[.,]\d+)([eE][-+]?\d+)?|[-+]?[iI]nf")  # noqa: RUF001
_GROUPED = {
    ".": re.compile(r"[-+]?\d{1,3}((,\d{3})+\.\d*|(['\u00a0\u202f ]\d{3})+(\.\d*)?)"),
    ",": re.compile(r"[-+]?\d{1,3}((\.\d{3})+,\d*|(['\u00a0\u202f ]\d{3})+(,\d*)?)"),
}
_CLOCK = re.compile(
    r"\[?(?:[-\d./]{6,10}[T ])?(?:(\d{1,3}):)?(\d{1,5}):(\d\d(?:[.,]\d+)?)(?:Z|[-+ ][-+\w :/]*)?\]?"
)


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        cells = line.split()
    elif '"' in line:
        cells = next(csv.reader([line.strip("\n")], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip().strip("'\"") for cell in cells]


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_comment(line: str) -> bool:
    """Whether a line is a # comment. Spreadsheet errors such as #N/A are not."""
    return bool(re.match(r"\s*#(?!N/A|[A-Z/0]+!)", line))


def is_clock(cell: str) -> bool:
    return ":" in cell and bool(_CLOCK.fullmatch(cell))


def is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell)) or is_clock(cell)


def is_text(cell: str) -> bool:
    return not is_value(cell) and not is_missing(cell)


def find_delimiter(lines: Sequence[str]) -> str:
    """The delimiter that yields the largest share of numeric cells. Arbitrary for one column."""

    def share(line: str, delimiter: str) -> float:
        cells = split(line, delimiter) if delimiter in line else []
        return 1 - sum(map(is_text, cells)) / len(cells) if len(cells) > 1 else 0

    return max(DELIMITERS, key=lambda mark: round(sum(share(line, mark) for line in lines), 6))


def decimal_mark(cells: Iterable[str]) -> str:
    """The decimal separator, by majority vote over each cell's last comma or point."""
    return (
        ","
        if sum((c.rfind(",") > c.rfind(".")) - (c.rfind(".") > c.rfind(",")) for c in cells) > 0
        else "."
    )


def to_number(cell: str, mark: str) -> float:
    """Parse a number, or a clock time as seconds. Text, or "1,234" beside "1.5", is a ValueError.

    >>> to_number("-1.234,5", ","), to_number("2021-01-01 00:01:02.5", "."), to_number("NA", ".")
    (-1234.5, 62.5, nan)
    """
    if "_" not in cell and (mark == "." or "." not in cell):
        try:
            return float(cell.replace(mark, "."))
        except ValueError:
            pass
    if is_missing(cell):
        return math.nan
    if clock := _CLOCK.fullmatch(cell):
        hours, minutes, seconds = (float(part.replace(",", ".")) for part in clock.groups("0"))
        return 3600 * hours + 60 * minutes + seconds
    if cell.startswith("\N{MINUS SIGN}"):
        return -to_number(cell.lstrip("\N{MINUS SIGN}"), mark)
    if _GROUPED[mark].fullmatch(cell):
        return float(re.sub(rf"[^-\d{mark}]", "", cell).replace(mark, "."))
    raise ValueError(cell)
