"""Tables on stdout."""

import sys
from collections.abc import Sequence
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Column, Table

from ecgjax._progress import warn


def print_table(rows: Sequence[Sequence[str]], title: str = "") -> None:
    """Print a table whose first row is the header. Cells are never parsed as markup or cut."""
    columns = (Column(name, overflow="fold") for name in rows[0])
    table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for row in rows[1:]:
        table.add_row(*row)
    width = None if sys.stdout.isatty() else 1000
    console = Console(markup=False, emoji=False, highlight=False, width=width)
    console.print(title)
    console.print(table)


def print_results(
    tables: Sequence[Sequence[Sequence[str]]], out: Path, warnings: Sequence[str]
) -> None:
    """Print the tables, the output's path, and last the warnings, so that they are seen."""
    for table in tables:
        print_table(table)
    report = out / "report.html"
    print(f"\nReport: {report}" if report.exists() else f"\nResults: {out}", flush=True)
    warn(*warnings)
