"""`Result`, which the evaluation of any task returns."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ecgjax.evaluation.scoring._tables import Table
from ecgjax.runtime._lock import locked
from ecgjax.runtime._storage import Place, location

if TYPE_CHECKING:
    import pandas as pd


class Sheet(NamedTuple):
    """The content of a CSV file."""

    head: Sequence[str]
    rows: Iterable[Sequence[Any]]


def with_folds(sheet: Sheet, folds: Sequence[int]) -> Sheet:
    """A cross-validation's predictions have each record's fold as their second column."""
    if not folds:
        return sheet
    rows = ([row[0], fold, *row[1:]] for row, fold in zip(sheet.rows, folds, strict=True))
    return Sheet([sheet.head[0], "fold", *sheet.head[1:]], rows)


class Result:
    """The scores and predictions of `ecgjax.evaluate`. A notebook shows its tables.

    Attributes:
        metrics: the dict in `metrics.json`, or None if no record has a label to score against.
        summary: one line that says what was predicted, scored and skipped.
        tables: what the command prints, as rows of text.
        warnings: reasons to doubt the scores.
    """

    def __init__(
        self,
        summary: str,
        metrics: dict[str, Any] | None,
        tables: Sequence[Table],
        warnings: Sequence[str],
        sheet: Callable[[], Sheet],
        write: Callable[[Path], None],
    ) -> None:
        self.summary, self.metrics, self.tables, self.warnings = summary, metrics, tables, warnings
        self._sheet, self._write = sheet, write

    @cached_property
    def predictions(self) -> "pd.DataFrame":
        """The table in `predictions.csv`, or for denoisers, in `denoising.csv`."""
        import pandas as pd  # slow to import, and the command does without it

        head, rows = self._sheet()
        return pd.DataFrame(list(rows), columns=list(head))

    def save(self, out: Place) -> None:
        """Write the files that `ecgjax evaluate --out` does, the report among them."""
        with locked(folder := location(out)):  # every worker of a pod may call `save`
            self._write(folder)

    def __repr__(self) -> str:
        warnings = (f"warning: {text}" for text in self.warnings)
        return "\n\n".join([self.summary, *map(_as_text, self.tables), *warnings])

    def _repr_html_(self) -> str:
        warnings = (f"<p><strong>Warning:</strong> {escape(text)}</p>" for text in self.warnings)
        return "".join([f"<p>{escape(self.summary)}</p>", *warnings, *map(_as_html, self.tables)])


def _as_text(table: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)


def _as_html(table: Table) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    body = "".join(row(cells, "td") for cells in table[1:])
    return f"<table><thead>{row(table[0], 'th')}</thead><tbody>{body}</tbody></table>"
