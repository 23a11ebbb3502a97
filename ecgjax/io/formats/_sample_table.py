"""A numeric table from any format: its orientation, and its time or index columns."""

from collections.abc import Sequence

import numpy as np

from ecgjax._errors import EcgjaxError
from ecgjax.config._data_keys import Hints
from ecgjax.io._limits import MAX_CHANNELS, MAX_FS, MIN_FS, check_shape
from ecgjax.io._signals import Channel, Stored, given_leads
from ecgjax.io.text._column_titles import Title, is_index, is_time, seconds_per
from ecgjax.io.text._time_column import fit_clock, rises, ungrouped

_CHECKED_ROWS = 2**16  # rows


def upright(array: np.ndarray, names: int = 0) -> np.ndarray:
    """Orient as (time, column). Time is the longer axis, unless only that has `names` entries."""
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
    """Build `Stored` from a (time, column) table. `fs` is the file's stated sampling rate."""
    check_shape(*table.shape)
    titles = list(titles or [Title(None)] * table.shape[1])
    if len(titles) > 6 and _are_numbered(titles):  # R's default V1, V2, ... are not chest leads
        titles = [Title(None, title.units) for title in titles]
    clocks = _clock_columns(table, titles, len(given_leads(hints)))
    columns = [index for index in range(len(titles)) if index not in clocks]

    def values(rows: slice, channels: list[int]) -> np.ndarray:
        return table[rows][:, [columns[channel] for channel in channels]]

    stored = Stored([Channel(*titles[index]) for index in columns], len(table), values, fs)
    if clocks and len(table) > 1:
        # Prefer a time column, then one that is not titled as an index, then the later one.
        best = max(clocks, key=lambda i: (is_time(titles[i].name), not is_index(titles[i].name), i))
        _apply_clock(stored, table[:, best], titles[best], hints)
    return stored


def _are_numbered(titles: Sequence[Title]) -> bool:
    names = [title.name for title in titles if title.name]
    return len(names) > 6 and names == [f"V{number + 1}" for number in range(len(names))]


def _clock_columns(table: np.ndarray, titles: Sequence[Title], leads: int) -> list[int]:
    clocks: list[int] = []
    for index, (name, units) in enumerate(titles[:MAX_CHANNELS]):
        spare = len(titles) - len(clocks) > max(leads, 1)
        at_an_end = index in (len(clocks), len(titles) - 1)
        if (
            is_time(name)
            or (spare and is_index(name))
            or (
                spare
                and at_an_end
                and (not name or seconds_per(units) or index == 0)
                and rises(table[:_CHECKED_ROWS, index])
            )
        ):
            clocks.append(index)
    return clocks


def _apply_clock(stored: Stored, column: np.ndarray, title: Title, hints: Hints) -> None:
    counts_rows = is_index(title.name)
    if (whole := ungrouped(column, seconds_per(title.units))) is not None:
        column = whole
        stored.warnings.append("the comma or point in its times is taken to separate thousands")
    if not (ticks := fit_clock(column)):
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
        if not MIN_FS <= fs <= MAX_FS:
            fault = f"its times, in {title.units}, give a sampling rate of {fs:g} Hz"
            if not (hints.fs or stored.fs):
                raise EcgjaxError(
                    f"{fault}, outside {MIN_FS} to {MAX_FS:,}; correct their unit, or give --fs"
                )
            stored.warnings.append(f"{fault}, and are ignored")
            return
        if stored.fs and abs(stored.fs / fs - 1) > 1e-3 + ticks.doubt:
            raise EcgjaxError(
                f"states {stored.fs:g} Hz, and its times give {fs:g} Hz; correct one of them"
            )
        agrees = hints.fs and abs(hints.fs / fs - 1) <= ticks.doubt
        stored.fs = stored.fs or (hints.fs if agrees else fs)
    if ticks.places[-1] >= stored.length:
        insert_gaps(stored, ticks.places)


def insert_gaps(stored: Stored, starts: np.ndarray, size: int = 1) -> None:
    """Move each block of `size` rows to its start. Gaps become NaN, so that no interval shrinks."""
    present = stored.values

    def values(rows: slice, channels: list[int]) -> np.ndarray:
        first, last = np.searchsorted(starts, [rows.start - size + 1, rows.stop]).tolist()
        filled = np.full((max(rows.stop - rows.start, 0), len(channels)), np.nan)
        if first < last:
            positions = (starts[first:last, None] + np.arange(size)).ravel() - rows.start
            inside = (positions >= 0) & (positions < len(filled))
            filled[positions[inside]] = present(slice(first * size, last * size), channels)[inside]
        return filled

    stored.length, stored.values = int(starts[-1]) + size, values
