"""Reading any one column of a label table as text."""

from pathlib import Path

from ecgjax.io.labels._column_roles import find_columns, names_records
from ecgjax.io.labels._numbers import UNKNOWN
from ecgjax.io.labels._ptbxl import PtbxlTable
from ecgjax.io.labels._table import Row, Table, Wanted, record_key
from ecgjax.io.text._csv import cell, read_lines, whole


def read_column(path: Path, title: str) -> tuple[Table | None, list[str]]:
    """Return a table with column `title` as each row's only label, and all column titles. The
    table is None if there is no such column. An unknown value gives no label."""
    lines = read_lines(path)
    head = next((cells for _, cells in lines if names_records(cells)), lines[0][1] if lines else [])
    titles = [name.casefold() for name in head]
    if title.casefold() not in titles:
        return None, head
    body, columns = find_columns(lines, Wanted(outcomes=(title,)))
    is_ptbxl, rows = titles[0] == "ecg_id" and "strat_fold" in titles, {}
    for _, cells in body:
        name, text = cell(cells, columns.record), whole(cell(cells, titles.index(title.casefold())))
        key = whole(name).zfill(5) if is_ptbxl else record_key(name)
        rows[key] = Row(labels=() if text.lower() in UNKNOWN else (text,))
    return (PtbxlTable if is_ptbxl else Table)(path, path.parent, rows), head
