"""A table of numbers from any format: which way it lies, and which columns are its clock."""

from collections.abc import Sequence

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax.config._data_keys import Hints
from ecgjax.io._limits import MOST_CHANNELS, check_shape
from ecgjax.io._signals import Channel, Stored, given_leads
from ecgjax.io.text._column_titles import Title, is_index, is_time, seconds_per
from ecgjax.io.text._time_column import even_ticks, rises

_GLANCE = 2**16  # rows


def upright(array: np.ndarray, names: int = 0) -> np.ndarray:
    """(time, column). Time is the longer axis, unless only that one fits the number of names."""
    if array.dtype.kind not in "iuf":
        raise EcgjaxError(f"holds values of type {array.dtype}; save the samples as real numbers")
    if not array.size:
        raise EcgjaxError("has no samples; copy it again")
    if len(shape := [size for size in array.shape if size > 1]) > 2:
        raise EcgjaxError(
            f"holds an array of shape {array.shape}, not (time, lead); save one record in each file"
        )
    rows, columns = (*shape, 1, 1)[:2]
    table = array.reshape(rows, columns)
    if names > 1 and names in (rows, columns) and rows != columns:
        return table.T if rows == names else table
    return table.T if rows <= columns else table


def stored_grid(
    table: np.ndarray, titles: Sequence[Title] | None, hints: Hints, fs: float | None = None
) -> Stored:
    """`table` is (time, column). `fs` is what the file states beside it."""
    check_shape(*table.shape)
    titles = list(titles or [Title(None)] * table.shape[1])
    if len(titles) > 6 and _are_numbered(titles):  # R's columns, which are no chest leads
        titles = [Title(None, title.units) for title in titles]
    clocks = _clock_columns(table, titles, len(given_leads(hints)))
    columns = [index for index in range(len(titles)) if index not in clocks]

    def values(rows: slice, channels: list[int]) -> np.ndarray:
        return table[rows][:, [columns[channel] for channel in channels]]

    stored = Stored([Channel(*titles[index]) for index in columns], len(table), values, fs)
    if clocks and len(table) > 1:
        # A time tells more than an index, and an index's steps are the larger or the later ones.
        best = max(clocks, key=lambda i: (is_time(titles[i].name), not is_index(titles[i].name), i))
        _follow_clock(stored, table[:, best], titles[best], hints)
    return stored


def _are_numbered(titles: Sequence[Title]) -> bool:
    names = [title.name for title in titles if title.name]
    return len(names) > 6 and names == [f"V{number + 1}" for number in range(len(names))]


def _clock_columns(table: np.ndarray, titles: Sequence[Title], leads: int) -> list[int]:
    found: list[int] = []
    for index, (name, units) in enumerate(titles[:MOST_CHANNELS]):
        spare = len(titles) - len(found) > max(leads, 1)
        at_an_end = index in (len(found), len(titles) - 1)
        if (
            is_time(name)
            or (spare and is_index(name))
            or (
                spare
                and at_an_end
                and (not name or seconds_per(units) or index == 0)
                and rises(table[:_GLANCE, index])
            )
        ):
            found.append(index)
    return found


def _follow_clock(stored: Stored, column: np.ndarray, title: Title, hints: Hints) -> None:
    counts_rows = is_index(title.name)
    if not (ticks := even_ticks(column)):
        if not counts_rows and not (hints.fs or stored.fs):
            raise EcgjaxError(
                "its times do not rise evenly; resample it, or give --fs to ignore them"
            )
        stored.warnings.append("its times or row numbers do not rise evenly, and are ignored")
        return

    seconds, likely = seconds_per(title.units), None if counts_rows else ticks.likely_unit()
    if likely and not seconds and (likely[0] == "s" or not (hints.fs or stored.fs)):
        unit, seconds = likely
        if unit != "s":
            stored.warnings.append(f"its times are taken as {unit}; confirm the rate with --fs")
    if seconds:
        fs = ticks.rate(seconds)
        if stored.fs and abs(stored.fs / fs - 1) > 1e-3 + ticks.doubt:
            raise EcgjaxError(
                f"states {stored.fs:g} Hz, and its times give {fs:g} Hz; correct one of them"
            )
        agrees = hints.fs and abs(hints.fs / fs - 1) <= ticks.doubt
        stored.fs = stored.fs or (hints.fs if agrees else fs)
    if ticks.places[-1] >= stored.length:
        open_gaps(stored, ticks.places)


def open_gaps(stored: Stored, starts: np.ndarray, size: int = 1) -> None:
    """Each block of `size` rows goes to its start. The rest is missing, so no interval shrinks."""
    present = stored.values

    def values(rows: slice, channels: list[int]) -> np.ndarray:
        first, last = np.searchsorted(starts, [rows.start - size + 1, rows.stop]).tolist()
        filled = np.full((max(rows.stop - rows.start, 0), len(channels)), np.nan)
        if first < last:
            places = (starts[first:last, None] + np.arange(size)).ravel() - rows.start
            inside = (places >= 0) & (places < len(filled))
            filled[places[inside]] = present(slice(first * size, last * size), channels)[inside]
        return filled

    stored.length, stored.values = int(starts[-1]) + size, values
