"""Reading a cohort table's columns as flags, numbers, dates or categories.

A column is read as a whole, since one cell cannot tell 1,250 from 1.25, or 3 April from 4 March.
What the whole column leaves in doubt is an error that names a line.
"""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from functools import lru_cache
from pathlib import Path

from dateutil import parser

from ecgjax._errors import EcgjaxError, some
from ecgjax._spelling import spelling_key
from ecgjax.io.text._csv import Line, cell, whole

# As pandas, R, SAS, Stata, SQL and Excel write a missing value. "None" may be a grade.
_MISSING = {"", "nan", "na", "n/a", "n.a.", "#n/a", "#nv", "null", "\\n", "nat", "<na>", "."}
_MISSING |= {"?", "unknown", "missing", "-"}
_YES = "1|y|yes|t|true|ja|wahr|oui|vrai|s[ií]|verdadero|vero|是|pos|positive|present|\\+"
_NO = "0|n|no|f|false|nein|falsch|non|faux|falso|否|neg|negative|absent|-"
_FLAGS = {
    1.0: re.compile(f"{_YES}|dead|died|deceased|event|case"),
    0.0: re.compile(f"{_NO}|alive|censored|control"),
}
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)(e[-+]?\d+)?", re.I)
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.])(\d{1,2})\2(\d{1,4})([ T].*)?")
_COMPACT_DATE = re.compile(r"((?:19|2[0-2])\d\d)([01]\d)([0-3]\d)(\.0+)?")
_ISO = "write dates as 2019-03-31"

Value = float | str | None  # a covariate's: a number, a category, or unknown


@dataclass(frozen=True, eq=False)
class Column:
    title: str
    texts: Sequence[str]
    where: Callable[[int], str]  # a row's file and line

    def fault(self, row: int, remedy: str) -> EcgjaxError:
        text = self.texts[row][:40]
        return EcgjaxError(f"{self.where(row)} has '{text}' under {self.title}; {remedy}")

    def known(self) -> Iterator[tuple[int, str]]:
        """The rows that hold a value, where "None" is none."""
        return (
            (row, t) for row, t in enumerate(self.texts) if category_key(t) not in (None, "none")
        )


def columns_of(
    path: Path, head: Sequence[str], lines: Sequence[Line], titles: Sequence[str]
) -> dict[str, Column]:
    """Those of `titles` that the table has, in any case."""
    folded, numbers, columns = [text.casefold() for text in head], [n for n, _ in lines], {}
    for title in titles:
        if (count := folded.count(title.casefold())) > 1:
            raise EcgjaxError(f"{path}: has {count} columns titled {title}; keep one")
        if count:
            place = folded.index(title.casefold())
            texts = [cell(cells, place) for _, cells in lines]
            columns[title] = Column(title, texts, lambda row: f"{path}: line {numbers[row]}")
    # An unquoted decimal comma would move every later cell into the wrong column.
    if columns and (long := [n for n, cells in lines if any(cells[len(head) :])]):
        raise EcgjaxError(
            f"{path}: line {long[0]} has more cells than titles; quote those with a comma"
        )
    return columns


@lru_cache(maxsize=4096)
def category_key(text: str) -> str | None:
    """What different spellings of one category share. None if the value is missing."""
    key = spelling_key(whole(text.strip()))
    return None if key in _MISSING else key


def read_categories(column: Column) -> list[str | None]:
    """Each in its first spelling."""
    spellings: dict[str | None, str | None] = {None: None}
    return [spellings.setdefault(category_key(t), " ".join(whole(t).split())) for t in column.texts]


@lru_cache(maxsize=256)
def _flag(text: str) -> float | None:
    key = whole(text.replace(",", ".")).casefold()
    return next((value for value, words in _FLAGS.items() if words.fullmatch(key)), None)


def read_flags(column: Column, positive: str | None = None) -> list[float]:
    """1, 0 or NaN. With `positive`, that value is 1 and any other is 0."""
    if positive is not None:
        wanted = _meaning(positive)
        return [
            math.nan if x is None else float(_meaning(x) == wanted) for x in read_categories(column)
        ]
    texts = {text for _, text in column.known()}
    flags = [0.0 if text == "-" and "+" in texts else math.nan for text in column.texts]
    for row, text in column.known():
        if (flag := _flag(text)) is None:
            raise column.fault(
                row,
                "write yes or no, 1 or 0, or leave it empty; for other values, name the one that "
                "is positive with the target's key `positive`",
            )
        flags[row] = flag
    return flags


def _meaning(text: str) -> object:
    return flag if (flag := _flag(text)) is not None else category_key(text)


def _digits(text: str) -> str:
    return re.sub(r"(?<=\d)[\s'’](?=\d{3}\b)|\s*%$", "", text).replace("−", "-")  # noqa: RUF001


def read_numbers(column: Column, remedy: str = "write a number, or leave it empty") -> list[float]:
    """NaN where one is missing."""
    texts = {row: _digits(text) for row, text in column.known()}
    grouping, numbers = _thousands_mark(column, texts), [math.nan] * len(column.texts)
    for row, text in texts.items():
        try:
            plain = text.replace(grouping, "") if _is_grouped(text, grouping) else text
            numbers[row] = float(plain.replace(",", ".")) if _NUMBER.fullmatch(text) else math.inf
        except ValueError:
            numbers[row] = math.inf
        if math.isinf(numbers[row]):
            raise column.fault(row, remedy)
    return numbers


def _is_grouped(text: str, mark: str) -> bool:
    decimal = "." if mark == "," else ","
    return bool(
        mark and re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([{decimal}]\d*)?", text)
    )


def _thousands_mark(column: Column, texts: dict[int, str]) -> str:
    """The comma or the point, if the column uses it to group digits."""
    for mark, other in (",.", ".,"):
        marked = [row for row, text in texts.items() if mark in text]
        if not marked or not all(_is_grouped(texts[row], mark) for row in marked):
            continue
        if any(other in text or text.count(mark) > 1 for text in texts.values()):
            return mark
        hundreds = sum(len(text) == 3 and text.isdecimal() for text in texts.values())
        if hundreds > len(texts) / 50 and not any(
            re.fullmatch(r"\d{4,}", t) for t in texts.values()
        ):
            if mark == ".":
                raise column.fault(
                    marked[0], "if that point marks thousands, remove it; if not, add a 0"
                )
            return mark
    return ""


def holds_numbers(column: Column) -> bool:
    """Whether most of its values are numbers."""
    are_numbers = [bool(_NUMBER.fullmatch(_digits(text))) for _, text in column.known()]
    return 2 * sum(are_numbers) > len(are_numbers)


def holds_dates(column: Column) -> bool:
    """Whether most of its values are dates."""
    are_dates = [_looks_like_date(text) for _, text in column.known()]
    return 2 * sum(are_dates) > len(are_dates)


def _looks_like_date(text: str) -> bool:
    month = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
    in_words = (
        rf"(?i)\d\d?[- ]?({month})[a-z]*[- ,]*\d{{2,4}}\b.*|({month})[a-z.]* \d\d?,? \d{{4}}.*"
    )
    return any(re.fullmatch(form, text) for form in (_NUMERIC_DATE, _COMPACT_DATE, in_words))


def read_covariate(column: Column, is_category: bool | None = None) -> list[Value]:
    """Numbers if most of its values are, 1 and 0 for yes and no, and otherwise categories."""
    known = [text for _, text in column.known()]
    if is_category is None and holds_dates(column):
        raise column.fault(
            next(column.known())[0], "a covariate is a number or a category, not a date"
        )
    if not is_category and all(_flag(text) is not None for text in known):
        numbers = read_flags(column)
    elif is_category or (is_category is None and not holds_numbers(column)):
        return list(read_categories(column))
    else:
        numbers = read_numbers(
            column, "write a number, leave it empty, or list the column in covariates.categories"
        )
    return [None if math.isnan(number) else number for number in numbers]


def read_dates(*columns: Column, years_suffice: bool = False) -> list[list[date | None]]:
    """The dates of each column. All columns have the day and the month in one order."""
    day_first = _is_day_first(columns, years_suffice)
    dates: list[list[date | None]] = [[None] * len(column.texts) for column in columns]
    for column, days in zip(columns, dates, strict=True):
        for row, text in column.known():
            try:
                days[row] = _date(text, day_first)
            except (ValueError, OverflowError) as error:
                raise column.fault(row, f"{error}; {_ISO}") from None
    return dates


def _is_day_first(columns: Sequence[Column], years_suffice: bool) -> bool:
    orders, doubtful = set(), None
    for column in columns:
        for row, text in column.known():
            if (parts := _NUMERIC_DATE.fullmatch(text)) and len(parts[4]) == 4:
                first, second = int(parts[1]), int(parts[3])
                if parts[2] == "." or max(first, second) > 12:
                    orders.add(second <= 12)
                elif first != second:
                    doubtful = doubtful or (column, row)
                if len(orders) > 1:
                    raise column.fault(row, f"other lines have day and month the other way; {_ISO}")
    if doubtful and not orders and not years_suffice:
        raise doubtful[0].fault(doubtful[1], f"the day cannot be told from the month; {_ISO}")
    return True in orders


def _date(text: str, day_first: bool) -> date:
    if compact := _COMPACT_DATE.fullmatch(text):
        return date(*map(int, compact.groups()[:3]))
    if not _looks_like_date(text):
        raise ValueError("that is no date")
    if not re.search(r"\d{4}", text):
        raise ValueError("its year has only two digits")
    if not (parts := _NUMERIC_DATE.fullmatch(text)):
        return parser.parse(
            re.sub(r"(?<=\d{4}):", " ", text), default=datetime(1, 1, 1), ignoretz=True
        ).date()
    first, second, third = (int(parts[group]) for group in (1, 3, 4))
    if len(parts[1]) == 4:
        return date(first, second, third)
    return date(third, second, first) if day_first else date(third, first, second)


def placeholder_warning(title: str, numbers: Sequence[float]) -> list[str]:
    """About codes such as -999, which stand for a missing number but would be learnt as one."""
    codes = {x for x in numbers if re.fullmatch(r"-1|-9+|9{3,}", f"{x:g}")}
    if not codes or not (others := [x for x in numbers if x == x and x not in codes]):
        return []
    low, high = min(others), max(others)
    odd = [
        f"{x:g}" for x in sorted(codes) if x < 0 < low or not 2 * low - high < x < 2 * high - low
    ]
    return [
        f"{title} has {some(odd)}, which is read as a number; for unknown, leave the cell empty"
    ] * bool(odd)
