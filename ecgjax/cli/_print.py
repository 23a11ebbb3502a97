"""Tables on stdout."""

import sys
from collections.abc import Sequence

from rich import box
from rich.console import Console
from rich.table import Column, Table


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """The first row is the head. Cells are never read as markup, and never cut short."""
    columns = (Column(title, overflow="fold") for title in rows[0])
    table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for row in rows[1:]:
        table.add_row(*row)
    width = None if sys.stdout.isatty() else 1000
    console = Console(markup=False, emoji=False, highlight=False, width=width)
    console.print()
    console.print(table)
