"""Reporting the records that were skipped, and why."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ecgjax._errors import some
from ecgjax._files import write_csv

FILE_NAME = "skipped.csv"
_MAX_CAUSES = 6
# What differs between records with the same cause: paths, file names, quotations and numbers.
_PATH = re.compile(r"^(?:[/\\]|\w:\\).*?(?:: | (?=lists it))")
_SPECIFICS = re.compile(
    r"\S+\.(?:hea|dat|mat)\b|'[^']*'|\(.*\)|(?<!\w)\d[\d.,e+]*|(?<=class for ).*"
)


@dataclass(frozen=True, slots=True)
class Skipped:
    record: str
    reason: str


def by_cause(skipped: Sequence[Skipped]) -> list[str]:
    """Summarize skipped records by cause, in a few lines. Each quotes its first record's reason.

    >>> by_cause([Skipped(n, f"/in/{n}.hea: its signal file {n}.dat is missing") for n in "ab"])
    ['2 (a, b): its signal file a.dat is missing']
    """
    ranked = grouped_by_cause(skipped)
    lines = [
        f"{len(group):,} ({some([item.record for item in group], 3)}): {cause}"
        for cause, group in ranked[:_MAX_CAUSES]
    ]
    rest = sum(len(group) for _, group in ranked[_MAX_CAUSES:])
    return [*lines, f"{rest:,} for other causes"] if rest else lines


def grouped_by_cause(skipped: Sequence[Skipped]) -> list[tuple[str, list[Skipped]]]:
    """The commonest cause first, each in its first record's words."""
    groups = defaultdict(list)
    for item in skipped:
        groups[_SPECIFICS.sub("", _cause(item).partition(";")[0])].append(item)
    return [(_cause(group[0]), group) for group in sorted(groups.values(), key=len, reverse=True)]


def _cause(item: Skipped) -> str:
    return _PATH.sub("", item.reason, 1).replace("lists it, but", "a table lists it, but")


def write_skipped(skipped: Sequence[Skipped], folder: Path) -> Path:
    """Write skipped.csv, or remove it if no record was skipped."""
    path = folder / FILE_NAME
    if skipped:
        write_csv(path, ["record", "reason"], ((item.record, item.reason) for item in skipped))
    else:
        path.unlink(missing_ok=True)
    return path
