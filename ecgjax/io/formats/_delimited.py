"""Samples as delimited text: CSV, TSV, Hefei's files and Apple Watch exports."""

import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TextIO

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax._files import open_text
from ecgjax.config._data_keys import Hints
from ecgjax.io._limits import check_memory, check_shape
from ecgjax.io._signals import Stored, given_leads
from ecgjax.io.formats._hefei import assume_hefei
from ecgjax.io.formats._opensignals import is_opensignals, stored_opensignals
from ecgjax.io.formats._sample_table import stored_grid, upright
from ecgjax.io.text._column_titles import (
    Title,
    is_ecg,
    is_other_signal,
    is_time,
    is_unit,
    parse_title,
)
from ecgjax.io.text._layout import Layout, find_layout
from ecgjax.io.text._numbers import (
    SPACES,
    decimal_mark,
    find_delimiter,
    is_clock,
    is_comment,
    is_text,
    is_value,
    split,
    to_number,
)
from ecgjax.io.text._sample_lines import Line, Rows, not_a_number
from ecgjax.io.text._time_column import rises

_HEAD = 300  # lines
_MAX_LINE_CHARS = 2**26  # characters; with leads in rows, five hours at 500 Hz
_DAY_S = 86_400


def read_table_of_samples(path: Path, hints: Hints) -> Stored:
    leads = len(given_leads(hints))
    with open_text(path) as file:
        lines = _lines(file)
        head = _head(lines)
        if head and is_opensignals(head[0][1]):
            return _opensignals(head, lines)
        layout = find_layout([line for _, line in head], leads)
        rest = itertools.chain(head[layout.first :], lines)
        above = [line for _, line in head[: layout.first]]
        if layout.titles:
            table, titles, warnings = _columns(rest, layout, above)
        else:
            table, titles, warnings = *_rows(rest, layout.delimiter), []
    if not table.size:
        raise EcgjaxError("has no samples; copy it again")
    if not any(title.name for title in titles):
        _refuse_beats(table)
    if not any(title.name for title in titles) and len(table) < table.shape[1]:
        table = upright(table, leads)
        titles = [Title(None)] * table.shape[1]

    stated = layout.preamble
    signals = [index for index, title in enumerate(titles) if not is_time(title.name)]
    for index in signals:
        name, units = titles[index]
        titles[index] = Title(
            stated.lead if stated.lead and len(signals) == 1 else name, units or stated.units
        )
    _refuse_grouped_thousands(table[:, signals])
    stored = stored_grid(table, titles, hints, stated.fs)
    stored.facts, stored.warnings = stated.facts, [*warnings, *stored.warnings]
    if path.suffix.lower() == ".txt" and len(above) == 1 and layout.delimiter.isspace():
        assume_hefei(stored, table, layout.delimiter == SPACES, hints)
    return stored


def _opensignals(head: list[Line], rest: Iterator[Line]) -> Stored:
    """Read OpenSignals text. A spreadsheet may have quoted or split the header's JSON line."""
    _, (_, description), _, *samples = head
    description = description.strip("\t,; \n")
    if description.startswith('"'):
        description = description[1:-1].replace('""', '"')
    delimiter = find_delimiter([line for _, line in samples[:9]])
    width = len(split(samples[0][1].rstrip("\t,; \n"), delimiter))
    rows = Rows(delimiter, width, set(range(width)), ())
    lines = ((n, line.rstrip("\t \n")) for n, line in itertools.chain(samples, rest))
    stored = stored_opensignals(description.lstrip("# "), rows.table(lines))
    stored.warnings += rows.warnings
    return stored


def _refuse_beats(table: np.ndarray) -> None:
    """Reject a table of segmented beats with the class last, like Kaggle's copy of MIT-BIH."""
    is_wide = len(table) > 16 and table.shape[1] >= 50
    if is_wide and np.isin(table[:, -1], range(10)).all() and (table[:, :9] % 1 > 0).any():
        raise EcgjaxError(
            f"is a table of {len(table):,} beats with a label last, as on Kaggle, and no "
            "recording; use the records that it was cut from (ecgjax data download mitdb)"
        )


def _lines(file: TextIO) -> Iterator[Line]:
    for number, line in enumerate(iter(lambda: file.readline(_MAX_LINE_CHARS), ""), 1):
        if len(line) == _MAX_LINE_CHARS:
            raise EcgjaxError(
                f"line {number} is over the limit of {_MAX_LINE_CHARS:,} characters; put the leads "
                "in columns"
            )
        if line.strip(" \n\x1a"):
            yield number, line


def _head(lines: Iterator[Line]) -> list[Line]:
    head, size = [], 0
    for line in itertools.islice(lines, _HEAD):
        head.append(line)
        if (size := size + len(line[1])) > _MAX_LINE_CHARS:
            break
    return head


def _columns(
    lines: Iterator[Line], layout: Layout, above: list[str]
) -> tuple[np.ndarray, list[Title], list[str]]:
    titles = layout.titles
    leads = {index for index, title in enumerate(titles) if is_ecg(title.name)}
    named = {i for i, title in enumerate(titles) if title.name and not is_other_signal(title.name)}
    times = {i for i, title in enumerate(titles) if is_time(title.name)} - layout.texts
    strict = leads or (named - times or set(range(len(titles)))) - layout.texts
    rows = Rows(layout.delimiter, len(titles), strict | times, above)
    table = rows.table(lines)

    if times and (is_blank := np.isnan(table).all(axis=1)).any():
        table = table[~is_blank]  # the time column shows whether samples are missing
    for index in times:
        if titles[index].units == "s" and (np.diff(table[:, index]) < 1 - _DAY_S).any():
            known = ~np.isnan(table[:, index])  # a clock that passes midnight
            table[known, index] = np.unwrap(table[known, index], period=_DAY_S)
    empty = np.isnan(table).all(axis=0)
    unused = [i for i in range(len(titles)) if empty[i] and i not in leads]
    # An empty, unnamed column may be a disconnected lead, unless it is a trailing column.
    unused = [i for i in unused if titles[i].name or i in layout.texts or leads or empty[i:].all()]
    kept = [index for index in range(len(titles)) if index not in unused]
    return table[:, kept] if unused else table, [titles[index] for index in kept], rows.warnings


def _rows(lines: Iterable[Line], delimiter: str) -> tuple[np.ndarray, list[Title]]:
    """Parse a file with one lead per line, each optionally preceded by its name and units."""
    rows: list[np.ndarray] = []
    titles: list[Title] = []
    has_corner = False
    for number, line in lines:
        check_memory(40 * len(line) + 16 * sum(map(len, rows)))
        cells = split(line, delimiter)
        if is_comment(line) or not any(cells):
            continue
        if not rows and not cells[0] and rises(_numbers(number, cells[1:20])):
            has_corner, cells = True, cells[1:]  # a row of times, after an empty corner cell
        elif has_corner and cells[0] == str(len(rows) - 1):
            cells = cells[1:]  # a number in place of a name
        words = list(itertools.takewhile(is_text, cells[:3]))
        cells = cells[len(words) :]
        while cells and not cells[-1] and (not rows or len(cells) > len(rows[0])):
            cells.pop()
        if not any(map(is_value, cells)) and not is_ecg(" ".join(words)):
            continue
        title = parse_title(" ".join(words))
        if words[1:] and is_unit(words[-1]):
            title = Title(parse_title(" ".join(words[:-1])).name, words[-1])
        titles.append(Title("time", "s") if cells and is_clock(cells[0]) else title)
        rows.append(_numbers(number, cells))
        check_shape(len(rows[0]), len(rows))
        if len(rows[-1]) != len(rows[0]):
            raise EcgjaxError(
                f"line {number} has {len(rows[-1])} samples, not {len(rows[0])}; correct it"
            )
    return np.column_stack(rows), titles


def _numbers(line: int, cells: list[str]) -> np.ndarray:
    mark = decimal_mark(cells)
    try:
        return np.fromiter((to_number(cell, mark) for cell in cells), float, len(cells))
    except ValueError as error:
        raise not_a_number(line, str(error)) from None


def _refuse_grouped_thousands(table: np.ndarray) -> None:
    """Reject whole numbers up to 999 mixed with a few like 1.234, which probably means 1234."""
    magnitudes = np.abs(table[np.isfinite(table)])
    whole = magnitudes % 1 == 0
    if magnitudes.size and 0.5 < whole.mean() < 1:
        decimals, largest = magnitudes[~whole], magnitudes[whole].max()
        if 500 <= largest < 1000 and decimals.min() > 1 and decimals.max() < 33:
            raise EcgjaxError(
                f"has {decimals[0]:.3f} among whole numbers, which may mean "
                f"{decimals[0] * 1000:.0f}; save it without thousands separators"
            )
