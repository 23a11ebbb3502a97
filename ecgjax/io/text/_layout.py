"""Detecting the layout of a text file of samples from its first lines."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from ecgjax._errors import EcgjaxError
from ecgjax.io._limits import MAX_CHANNELS
from ecgjax.io.text._column_titles import (
    Title,
    is_ecg,
    is_index,
    is_lead,
    is_other_signal,
    is_time,
    is_unit,
    parse_title,
)
from ecgjax.io.text._numbers import (
    DELIMITERS,
    SPACES,
    find_delimiter,
    is_clock,
    is_comment,
    is_text,
    is_value,
    split,
)
from ecgjax.io.text._preamble import Preamble, read_preamble

LINE_START = 40_000  # characters, enough for any row of channels
_SAMPLED_LINES = 16  # lines
_WORD = re.compile(r"(?i)(?:(?:lead|ecg|ekg|elapsed) (?=\S))*[^\s(\[]+(?: ?[(\[][^)\]]*[)\]]| #)?")


@dataclass(frozen=True)
class Layout:
    delimiter: str
    first: int  # the index of the first line of samples
    titles: list[Title]  # one per column; empty if the leads are in rows
    texts: set[int]  # the indices of columns that hold text, not samples
    preamble: Preamble


def find_layout(head: Sequence[str], leads: int) -> Layout:
    """Detect the layout from the first non-blank lines. `leads` is how many --leads names."""
    head = [line[:LINE_START] for line in head]
    sample = _sample(head)
    delimiter = find_delimiter([line[:2000] for line in sample])
    rows = [split(line, delimiter) for line in sample]
    if not any(is_value(cell) for row in rows for cell in row):
        raise EcgjaxError("has no samples: it is not a table of numbers; check the path")
    if _has_leads_in_rows(rows):
        floor = max(map(len, rows)) // 4
        first = next(
            i for i, line in enumerate(head) if sum(map(is_value, split(line, delimiter))) > floor
        )
        return Layout(delimiter, first, [], set(), read_preamble(head[:first]))

    layout = _in_columns(head, sample, delimiter)
    if delimiter == "," and all(re.fullmatch(r"[-+]?\d+(,\d+)?\s*", line) for line in sample):
        single = _in_columns(head, sample, ";")  # one column, with decimal commas
        named = sum(bool(title.name) for title in layout.titles)
        if named < 2 and (leads == 1 or single.preamble.lead or is_ecg(single.titles[0].name)):
            return single
    return layout


def _sample(head: Sequence[str]) -> list[str]:
    """A few lines that almost surely hold samples."""
    numeric = (line for line in reversed(head) if _is_numeric(line[:300]))
    lines = [line for line, _ in zip(numeric, range(_SAMPLED_LINES), strict=False)]
    if 2 * len(lines) >= min(len(head), _SAMPLED_LINES):
        return lines
    return [*head[len(head) // 2 :]][-_SAMPLED_LINES:]


def _is_numeric(line: str) -> bool:
    digits = len(re.findall(r"\d", line))
    return not is_comment(line) and digits > len(re.findall(r"[^\W\d]", line))


def _has_leads_in_rows(rows: Sequence[list[str]]) -> bool:
    named = {row[0] for row in rows if len(row) > 16 and is_ecg(parse_title(row[0]).name)}
    return max(map(len, rows)) > MAX_CHANNELS or len(named) > 1 or bool(named and len(rows) < 3)


def _in_columns(head: Sequence[str], sample: Sequence[str], delimiter: str) -> Layout:
    rows = [split(line, delimiter) for line in sample]
    counts = Counter(map(len, rows))
    width = max(counts, key=lambda size: (counts[size], size))
    rows = [row for row in rows if len(row) == width]
    texts = {i for i in range(width) if 2 * sum(is_text(row[i]) for row in rows) > len(rows)}

    def is_samples(line: str) -> bool:
        """Whether a line holds samples. A damaged first row does, and must not pass for titles."""
        cells = [cell for i, cell in enumerate(split(line, delimiter)) if i not in texts]
        values, words = sum(map(is_value, cells)), sum(map(is_text, cells))
        is_key_value = cells and is_text(cells[0]) and values < 2  # as in "Heart rate,72"
        if is_comment(line) or is_key_value or 2 * len(cells) < width - len(texts):
            return False
        return values > words or (not words and "nan" in line.lower())

    first = next((index for index, line in enumerate(head) if is_samples(line)), len(head))
    if first and _numbered_columns(split(head[first - 1], delimiter)):  # "Time,1" is a header too
        first -= 1
    titles, above = [Title(None)] * width, head[:first]
    if first < len(head) and (numbered := _numbered_columns(split(head[first], delimiter))):
        first, titles = first + 1, numbered if len(numbered) == width else titles
    elif ragged := _titles_of_ragged_rows(above, delimiter, width):
        titles, above = ragged, above[:-1]
    elif sum(map(bool, rows[0])) > 2 or not read_preamble(above).lead:
        # Above a single lead, "Lead,Lead I" would pass for two titles.
        titles, above = _titles(above, delimiter, width, rows)
    for index in range(width):
        if any(is_clock(row[index]) for row in rows):
            titles[index] = Title("time", "s")
    return Layout(delimiter, first, titles, texts, read_preamble(above))


def _numbered_columns(cells: list[str]) -> list[Title]:
    """Parse a header that only numbers the columns, as pandas writes, or like "Time,1,2"."""
    first = parse_title(cells[0])
    is_clock_first = is_time(first.name) or is_index(first.name)
    numbers = cells[1:] if is_clock_first or not cells[0] else cells
    counted = ([str(start + n) for n in range(len(numbers))] for start in range(1 + is_clock_first))
    if len(cells) < 2 or numbers not in counted:
        return []
    return [first if is_clock_first else Title(None), *[Title(None)] * (len(cells) - 1)]


def _titles_of_ragged_rows(above: Sequence[str], delimiter: str, width: int) -> list[Title]:
    """Titles for rows shorter than the header: Polar omits an absent heart rate or marker."""
    titles = [parse_title(cell) for cell in split(above[-1], delimiter)] if above else []
    leads = [index for index, title in enumerate(titles) if is_ecg(title.name)]
    has_more = len(titles) > width and all(is_other_signal(t.name) for t in titles[width:])
    return titles if has_more and leads else []


def _titles(
    above: Sequence[str], delimiter: str, width: int, rows: Sequence[list[str]]
) -> tuple[list[Title], list[str]]:
    """Titles from the best header line and any line of units, and the remaining lines above."""
    titles, units = [Title(None)] * width, [""] * width
    header, best_score = None, 0
    for index, line in enumerate(above):
        cells = _header_cells(line, delimiter, width, rows)
        parsed = [parse_title(cell) for cell in cells]
        names = [title.name for title in parsed]
        if len(cells) != width:
            is_header = sum(map(is_lead, names)) > max(1, len(names) / 2)
            if is_header and index == len(above) - 1 and not best_score:
                raise EcgjaxError(f"has {width} columns for {len(names)} titles; correct them")
        elif (
            header is not None
            and any(is_unit(cell.strip("()[]")) for cell in cells)
            and not any(map(is_ecg, names))
        ):
            units = [cell.strip("()[]") for cell in cells]
        elif (score := _header_score(names, cells)) and score >= best_score:
            titles, header, best_score = parsed, index, score
        elif header is None and all(map(is_unit, cells)):
            units = cells
    merged = [
        Title(t.name, t.units or (unit if is_text(unit) else None))
        for t, unit in zip(titles, units, strict=True)
    ]
    return merged, [line for index, line in enumerate(above) if index != header]


def _header_score(names: Sequence[str | None], cells: Sequence[str]) -> int:
    """Score how much a line looks like column titles, rather than a heading or a key and value."""
    if any(map(is_value, cells)) or (len(cells) == 1 and re.search("[,;:=]", cells[0])):
        return 0
    known = sum(is_ecg(name) or is_time(name) or is_index(name) for name in names)
    if len(cells) == 1:
        return known + is_lead(names[0])
    return 1 + known if 2 * sum(map(bool, names)) >= len(names) else 0


def _header_cells(line: str, delimiter: str, width: int, rows: Sequence[list[str]]) -> list[str]:
    """Split a header line, which may be a comment or use another delimiter than the samples."""
    line = re.sub(r"^[#%]+ *(?=[^,;\t|])", "", line)
    choices = []
    for mark in (delimiter, *DELIMITERS):
        cells = split(line, mark)
        if mark == SPACES and len(cells) != width:
            cells = _WORD.findall(line)
        choices.append(cells[:width] if not any(cells[width:]) else cells)
    best = max(
        choices, key=lambda cells: sum(is_lead(parse_title(cell).name) for cell in cells[:20])
    )
    if len(best) == width - 1 and not rows[0][-1]:
        return [*best, ""]  # the lines of samples end with a delimiter
    if len(best) == width - 1 and len(best) > 1 and _counts_rows(rows):
        return ["", *best]  # R gives its row names no title
    return best


def _counts_rows(rows: Sequence[list[str]]) -> bool:
    numbers = {int(row[0]) for row in rows if row[0].isdecimal() and len(row[0]) < 12}
    return len(numbers) == len(rows) > 1 and max(numbers) - min(numbers) + 1 == len(rows)
