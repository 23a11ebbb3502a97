"""The rows of a command that works through many files. None of this holds them all in memory."""

import json
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

import typer

from ecgjax._progress import say
from ecgjax.io._journal import Compute, Row, journaled, with_progress

_MAX_INDENTED = 100  # rows; Python indents JSON as slowly as a record is read


def all_rows(
    out: Path | None, title: str, job: object, files: Sequence[Path], compute: Compute
) -> AbstractContextManager[Callable[[], Iterator[Row]]]:
    """A function for the rows. With `out` they are kept as they come, and can be read again."""
    if out:
        return journaled(out, title, job, files, compute)
    return nullcontext(lambda: with_progress(title, files, compute))


def json_list(rows: Iterable[Row], count: int) -> None:
    """Print a list of `count` rows as they come. In a long one, each has one line."""
    if count <= _MAX_INDENTED:
        print(json.dumps(list(rows), indent=1))
        return
    for number, row in enumerate(rows, 1):
        print("[" * (number == 1), json.dumps(row), "]" if number == count else ",", sep="")


class Remarks:
    """Counts rows, and keeps what to say of them after the results, where it is seen.

    `common` warnings are about the model, and so are not repeated for each file.
    """

    def __init__(self, has_warnings: bool = False, common: Collection[str] = ()) -> None:
        self._has_warnings, self._common = has_warnings, common
        self.count = self._with_findings = self._unacceptable = 0
        self._lines: list[str] = []
        self._has_failed = False

    def note(self, rows: Iterable[Row]) -> Iterator[Row]:
        for row in rows:
            self.count += "acceptable" in row
            self._with_findings += bool(row.get("quality"))
            self._unacceptable += not row.get("acceptable", True)
            for text in row.get("warnings", ()) if self._has_warnings else ():
                self._lines += [f"warning: {row['file']}: {text}"] * (text not in self._common)
            if "explanation" in row:
                self._lines.append(f"drew {row['explanation']}")
            if "error" in row:
                self._lines.append(f"error: {row['error']}")
                self._has_failed = True
            yield row

    def print_summary(self, out: Path, noted: Iterable[Row]) -> None:
        deque(noted, maxlen=0)
        if not self.count:
            return
        print(
            f"{out}: {self.count:,} records, {self._with_findings:,} with findings on quality, "
            f"{self._unacceptable:,} not acceptable"
        )

    def tell(self) -> None:
        for line in self._lines:
            say(line)
        if self._has_failed:
            raise typer.Exit(2)
