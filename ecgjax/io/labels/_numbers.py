"""Reading regression targets from a label table."""

import math
from collections.abc import Sequence

from ecgjax._errors import EcgjaxError
from ecgjax.io.text._csv import cell

EMPTY = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-")
UNKNOWN = (*EMPTY, "unknown", "?")


def find_targets(head: Sequence[str], targets: Sequence[str]) -> dict[str, int]:
    """Each target's column index. Empty unless the table has all the targets."""
    column_of = {title.casefold(): column for column, title in enumerate(head)}
    if not all(name.casefold() in column_of for name in targets):
        return {}
    return {name: column_of[name.casefold()] for name in targets}


def read_targets(cells: list[str], columns: dict[str, int], where: str) -> tuple[float, ...] | None:
    return (
        tuple(_number(cell(cells, column), name, where) for name, column in columns.items()) or None
    )


def _number(text: str, name: str, where: str) -> float:
    if text.lower() in UNKNOWN:
        return math.nan
    try:
        if math.isfinite(value := float(text.removesuffix("%").replace(",", "."))):
            return value
    except ValueError:
        pass
    raise EcgjaxError(f"{where} has '{text}' under {name}; write a number, or leave it empty")
