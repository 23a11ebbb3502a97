"""PTB-XL's `ptbxl_database.csv`: statements, patients and the official folds."""

import ast
import csv
import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from pathlib import Path

from ecgjax._errors import EcgjaxError, brief, suggest
from ecgjax.io._demographics import parse_age, parse_sex
from ecgjax.io.labels._columns import columns_of
from ecgjax.io.labels._numbers import find_targets, read_targets
from ecgjax.io.labels._table import Row, Table, Wanted
from ecgjax.io.text._csv import Line, read_lines, text_of, whole

_COLUMNS = ("ecg_id", "patient_id", "age", "sex", "scp_codes", "strat_fold")
_PUBLISHED_START = "ecg_id,patient_id,age,sex,"
_HELD_OUT = {9: "validation", 10: "test"}
_ID = re.compile("[0-9]{1,5}")
_age_of, _sex_of = lru_cache(256)(parse_age), lru_cache(256)(parse_sex)

NATIVE_NAME = re.compile(r"(\d{5})_[lh]r")
CHALLENGE_NAME = re.compile(r"HR(\d{5})")


class PtbxlTable(Table):
    """Keyed by ecg_id, in five digits."""

    def key_of(self, record: Path, name: str | None = None) -> str | None:
        number = NATIVE_NAME.fullmatch(record.stem)
        return number[1] if number and number[1] in self.rows else None

    def row_of(self, record: Path, name: str | None = None) -> Row | None:
        """A record's row. The Challenges' copies have labels already, and get only the patient."""
        copy = CHALLENGE_NAME.fullmatch(record.stem)
        if copy and copy[1] in self.rows:
            return Row(patient=self.rows[copy[1]].patient)
        return super().row_of(record)


def read_ptbxl_table(path: Path, wanted: Wanted = Wanted()) -> Table:  # noqa: B008
    """Read PTB-XL's table. Every SCP statement is a label, in order of falling likelihood."""
    if wanted.on_demand and (lines := _published_lines(path)):
        return PtbxlTable(path, path.parent, _RowsOnDemand(path, *lines))
    return _parsed(path, read_lines(path), wanted)


def _published_lines(path: Path) -> tuple[str, dict[str, tuple[int, str]]] | None:
    """The header, and each record's numbered line, unless the table was saved in another way."""
    head, *lines = text_of(path).rstrip().split("\n")
    ids = [line[:6].partition(",")[0] for line in lines]
    if not (head.startswith(_PUBLISHED_START) and all(map(_ID.fullmatch, ids))):
        return None
    by_id = dict(zip((x.zfill(5) for x in ids), enumerate(lines, 2), strict=True))
    is_short = max(map(len, lines), default=0) < csv.field_size_limit()
    return (head, by_id) if len(by_id) == len(lines) and is_short else None


class _RowsOnDemand(Mapping[str, Row]):
    """Parsing all rows takes as long as the rest of one record's prediction."""

    def __init__(self, path: Path, head: str, lines: dict[str, tuple[int, str]]) -> None:
        self._path, self._head, self._lines = path, (1, _cells(head)), lines

    def __getitem__(self, key: str) -> Row:
        number, line = self._lines[key]
        return _parsed(self._path, [self._head, (number, _cells(line))], Wanted()).rows[key]

    def __contains__(self, key: object) -> bool:
        return key in self._lines

    def __iter__(self) -> Iterator[str]:
        return iter(self._lines)

    def __len__(self) -> int:
        return len(self._lines)


def _cells(line: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line], skipinitialspace=True))]


def _parsed(path: Path, all_lines: list[Line], wanted: Wanted) -> Table:
    (number, head), *lines = all_lines or [(1, [])]
    targets, labels = wanted.targets, wanted.columns
    head, rows = [title.lower() for title in head], {}
    try:
        if missing := [name for name in _COLUMNS if name not in head]:
            raise ValueError(f"no column {missing[0]}")
        if unknown := [name for name in labels if name.lower() not in head]:
            raise EcgjaxError(f"{path}: has no column '{unknown[0]}'; {suggest(unknown[0], head)}")
        chosen = [head.index(name.lower()) for name in labels if name.lower() != "scp_codes"]
        columns = {name: head.index(name) for name in _COLUMNS}
        numbers = find_targets(head, targets)
        for index, (number, cells) in enumerate(lines):
            line = {name: whole(cells[column]) for name, column in columns.items()}
            rows[f"{int(line['ecg_id']):05}"] = Row(
                labels=tuple(filter(None, (whole(cells[i]) for i in chosen)))
                if chosen
                else _statements(line["scp_codes"]),
                patient=f"ptbxl-{int(line['patient_id'])}",
                age=_age_of(line["age"]),
                sex=_sex_of(line["sex"]),
                values=read_targets(cells, numbers, f"{path}: line {number}") if numbers else None,
                split=_HELD_OUT.get(int(line["strat_fold"]), "train"),
                index=index,
            )
    except EcgjaxError:
        raise
    except (ValueError, TypeError, SyntaxError, IndexError) as error:
        raise EcgjaxError(
            f"{path}: line {number} is not as PTB-XL publishes it ({brief(error)}); "
            "download the file again"
        ) from None
    kept = columns_of(path, head, lines, (*wanted.outcomes, *wanted.others))
    return PtbxlTable(path, path.parent, rows, columns=kept, titles=head)


@lru_cache(maxsize=4096)
def _statements(text: str) -> tuple[str, ...]:
    likelihoods = dict(ast.literal_eval(text))
    return tuple(sorted(likelihoods, key=lambda code: -likelihoods[code]))


def native_name(name: str) -> str:
    """One name for a PTB-XL record at 100 or 500 Hz, or in the Challenges. Others are kept.

    >>> [native_name(name) for name in ("00017_hr", "HR00017", "A0017")]
    ['00017_lr', '00017_lr', 'A0017']
    """
    number = NATIVE_NAME.fullmatch(name) or CHALLENGE_NAME.fullmatch(name)
    return f"{number[1]}_lr" if number else name
