"""Parsing lines of samples into an array, block by block. Errors give the line number."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax.io._limits import check_memory, check_shape
from ecgjax.io.text._numbers import (
    SPACES,
    decimal_mark,
    is_comment,
    is_missing,
    is_value,
    split,
    to_number,
)

Line = tuple[int, str]

_CELLS_PER_BLOCK = 2**18
_BLANK_ROWS = 2  # up to this many consecutive empty rows are spacing; more are missing samples


class Rows:
    """A parser of rows. `strict` columns must hold numbers; elsewhere text becomes NaN."""

    def __init__(self, delimiter: str, width: int, strict: set[int], above: Iterable[str]) -> None:
        self._delimiter, self._width, self._strict = delimiter, width, strict
        self._above = {line.strip() for line in above}  # the header may repeat on each page
        self._footer: EcgjaxError | None = None  # raised only if more samples follow
        self._blank = 0
        self.warnings: list[str] = []

    def table(self, lines: Iterator[Line]) -> np.ndarray:
        blocks, length = [np.empty((0, self._width))], 0
        while block := list(itertools.islice(lines, _CELLS_PER_BLOCK // self._width + 1)):
            plain = None if self._footer or self._blank else self._plain(block)
            blocks.append(self._parse_slowly(block) if plain is None else plain)
            check_shape(length := length + len(blocks[-1]), self._width)
            check_memory(16 * length * self._width)
        if self._footer:
            self.warnings.append(f"left out the end: {str(self._footer).partition(';')[0]}")
        return np.concatenate(blocks)

    def _plain(self, block: Sequence[Line]) -> np.ndarray | None:
        """The fast path through NumPy's parser; None unless every row is complete and numeric."""
        lines = [line for _, line in block]
        if self._delimiter != "," and not any("." in line for line in lines):
            lines = [line.replace(",", ".") for line in lines]
        try:
            delimiter = None if self._delimiter == SPACES else self._delimiter
            table = np.loadtxt(lines, delimiter=delimiter, comments=None, quotechar='"', ndmin=2)
        except ValueError:
            return None
        return table if table.shape == (len(block), self._width) else None

    def _parse_slowly(self, block: Sequence[Line]) -> np.ndarray:
        rows = [
            (number, split(line, self._delimiter))
            for number, line in block
            if not is_comment(line) and line.strip() not in self._above
        ]
        mark = decimal_mark(
            row[i] for _, row in rows for i in self._strict if i < len(row) and ":" not in row[i]
        )
        table: list[list[float]] = []
        for number, cells in rows:
            if not any(cells):
                self._blank += 1
            elif values := self._values(number, cells, mark):
                table += [*self._gap(), values]
        return np.array(table).reshape(-1, self._width)

    def _gap(self) -> list[list[float]]:
        """NaN rows for the pending empty rows. In a single column, any one is a missing sample."""
        count, self._blank = self._blank, 0
        if count > _BLANK_ROWS or self._width == 1:
            return [[math.nan] * self._width] * count
        if count and not self.warnings:
            self.warnings.append("rows of empty cells are skipped; write NaN for missing samples")
        return []

    def _values(self, number: int, cells: list[str], mark: str) -> list[float] | None:
        is_short = len(cells) <= max(self._strict, default=0)
        is_prose = not any(map(is_value, cells)) and not all(map(is_missing, cells))
        if self._footer and not is_prose:
            raise self._footer
        if is_short or is_prose or any(cells[self._width :]):
            cause = (
                f"is {' '.join(cells)[:40]!r}"
                if is_prose
                else f"has {len(cells)} cells, not {self._width}"
            )
            error = EcgjaxError(f"line {number} {cause}; correct it")
            if not is_short and not is_prose:
                raise error
            self._footer = self._footer or error
            return None
        values = [math.nan] * self._width
        for index, cell in enumerate(cells[: self._width]):
            try:
                values[index] = to_number(cell, mark)
            except ValueError:
                if index in self._strict:
                    raise not_a_number(number, cell) from None
        return values


def not_a_number(line: int, cell: str) -> EcgjaxError:
    is_grouped = re.fullmatch(r"[-+]?[1-9]\d{0,2}([.,]\d{3})+", cell)
    remedy = "save it without thousands separators" if is_grouped else "correct it"
    return EcgjaxError(
        f"line {line} has {cell[:30]!r}, which is no number like the others; {remedy}"
    )
