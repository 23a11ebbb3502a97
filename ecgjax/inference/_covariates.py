"""Finding the covariates of a record that is predicted on."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from ecgjax.evaluation._ensemble import covariate_kinds
from ecgjax.io._mirror import mirrored_file
from ecgjax.io._record import Record
from ecgjax.io.labels._column_roles import UNCLEAR, fact_titled
from ecgjax.io.labels._columns import Column, Value, read_covariate
from ecgjax.io.labels._of_record import read_table, row_in, tables_of
from ecgjax.io.labels._table import Wanted
from ecgjax.runs._run import Run
from ecgjax.tasks._covariates import Covariate, covariate_warnings, person_of

_read_covariate = lru_cache(maxsize=256)(read_covariate)  # a table's column, for all its records


class Needs(NamedTuple):
    """What some runs take from a table."""

    kinds: dict[str, bool]  # see `covariate_kinds`
    covariates: Sequence[Covariate]  # the first run's
    has_outcomes: bool

    @classmethod
    def of(cls, runs: Sequence[Run]) -> "Needs":
        return cls(covariate_kinds(runs), runs[0].task.covariates, bool(runs[0].task.outcomes))


def with_covariates(record: Record, needs: Needs, reference: Path | None = None) -> Record:
    """The record with the covariates that the runs take, and with warnings about them.

    Each comes from the record itself, else from `reference`, else from a table beside its file.
    """
    if not isinstance(record, Record):
        raise TypeError(f"expected a Record, not {type(record).__name__}; see read_record")
    if not ((kinds := needs.kinds) or reference or needs.has_outcomes):
        return record
    texts = {title.casefold(): str(value) for title, value in record.covariates.items()}
    values: dict[str, Value] = {}
    for title, is_category in kinds.items():
        if title.casefold() in texts and fact_titled(title) not in ("age", "sex"):
            text = "" if record.covariates.get(title, "") is None else texts[title.casefold()]
            (values[title],) = read_covariate(
                Column(title, [text], lambda _: record.name), is_category
            )
    person = {
        fact_titled(title): x for title, x in texts.items() if fact_titled(title) in ("age", "sex")
    }
    beside = tables_of(record.file) if record.file and kinds else []
    wanted = Wanted(outcomes=tuple(kinds))  # so that no column is taken for labels
    for path in [reference, *beside] if reference else beside:
        table = read_table(mirrored_file(path), wanted)
        row = row_in(table, record.file) if record.file else None
        if path == reference:
            row = row or table.row_named(record.name)
        if row and row.index is not None:
            person = (row.person() if path == reference else {}) | person
            for title in table.columns.keys() - values.keys():
                if fact_titled(title) not in ("age", "sex"):
                    values[title] = _read_covariate(table.columns[title], kinds[title])[row.index]
    record = replace(record, covariates=values, **person)  # type: ignore[arg-type]
    doubts = covariate_warnings(needs.covariates, {record.name: person_of(record)})
    kept = (text for text in record.warnings if UNCLEAR not in text)  # as the run names its columns
    return replace(record, warnings=[*kept, *doubts])
