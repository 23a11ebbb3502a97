"""The stored results: adding, finding, reviewing and deleting them."""

from collections.abc import Collection, Iterator
from typing import Any

import sqlalchemy as sa

from ecgjax._errors import EcgjaxError, some
from ecgjax.io._record import Record
from ecgjax.io.labels._column_roles import labels_in
from ecgjax.web._refusal import not_found
from ecgjax.web._shapes import (
    Filter,
    Finding,
    Model,
    NewReview,
    Result,
    ResultPage,
    Review,
    Search,
    one_line,
)
from ecgjax.web._trace import Trace
from ecgjax.web.storage._database import Database, inserted, now, paged
from ecgjax.web.storage._tables import models, results, traces

_PIECE_BYTES = 2**20
_BATCH = 200  # rows
_WITH_MODEL = sa.select(results, models.c.description).join_from(results, models)


class Results:
    def __init__(self, database: Database) -> None:
        self._database = database

    def add(self, record: Record, finding: Finding, trace: Trace, model: Model) -> Result:
        patient, content = one_line(record.patient or "")[:255] or None, trace.packed()
        row = {
            "file": record.name,
            "uploaded_at": now(),
            "model_id": model.id,
            "finding": finding.model_dump(),
            "status": "waiting",
            "patient": patient,
            "words": _search_text(record.name, finding, patient, None),
        }
        with self._database.writing() as connection:
            number = inserted(connection, results, row)
            for piece, start in enumerate(range(0, len(content), _PIECE_BYTES)):
                part = content[start : start + _PIECE_BYTES]
                connection.execute(
                    traces.insert(), {"result_id": number, "piece": piece, "content": part}
                )
            return _load_result(connection, number)

    def get(self, number: int) -> Result:
        with self._database.reading() as connection:
            return _load_result(connection, number)

    def trace(self, number: int) -> Trace:
        query = sa.select(traces.c.content).filter_by(result_id=number).order_by(traces.c.piece)
        with self._database.reading() as connection:
            if not (content := b"".join(connection.scalars(query))):
                raise not_found("result", number)
        return Trace.unpacked(content)

    def page(self, search: Search, oldest_first: bool = False) -> ResultPage:
        query = _matching(search).order_by(results.c.id if oldest_first else results.c.id.desc())
        with self._database.reading() as connection:
            rows, page = paged(connection, query, search)
        return ResultPage(results=list(map(_result, rows)), **page)

    def each(self, wanted: Filter, reviewed: bool = False) -> Iterator[Result]:
        """Yield the matches, oldest first, in batches and without holding a transaction open."""
        query = _matching(wanted).order_by(results.c.id).limit(_BATCH)
        query, after = query.where(results.c.status != "waiting") if reviewed else query, 0
        while True:
            with self._database.reading() as connection:
                rows = connection.execute(query.where(results.c.id > after)).all()
            if not rows:
                return
            yield from map(_result, rows)
            after = rows[-1].id

    def counts(self) -> dict[str, int]:
        """The number of results with each status."""
        query = sa.select(results.c.status, sa.func.count()).group_by(results.c.status)
        with self._database.reading() as connection:
            return {status: count for status, count in connection.execute(query)}  # noqa: C416

    def review(self, number: int, new: NewReview) -> Result:
        """Store a review, replacing any earlier one. The model's prediction stays as it was."""
        result = self.get(number)
        labels = _checked_labels(new.labels, result.model)
        patient = result.patient if new.patient is None else new.patient or None
        review = Review(labels=labels, reviewer=new.reviewer, note=new.note, reviewed_at=now())
        values = {
            "review": review.model_dump(mode="json"),
            "status": "confirmed" if set(labels) == set(result.classes) else "corrected",
            "patient": patient,
            "words": _search_text(result.file, result, patient, review),
        }
        with self._database.writing() as connection:
            connection.execute(results.update().filter_by(id=number).values(values))
            return _load_result(connection, number)

    def delete(self, numbers: Collection[int]) -> int:
        """Delete results with their signals and reviews, and return how many there were."""
        with self._database.writing() as connection:
            return connection.execute(results.delete().where(results.c.id.in_(numbers))).rowcount


def _checked_labels(given: list[str], model: Model) -> list[str]:
    """Validate a review's labels. They match classes case-insensitively, as for `train`."""
    classes = {name.casefold(): name for name in model.classes}
    labels = list({k.casefold(): classes.get(k.casefold(), k) for k in given if k}.values())
    for label in labels:
        if label not in model.classes and labels_in(label) != [label]:
            raise EcgjaxError(
                f"'{label}' cannot be a label, as a label table would read it as none or several; "
                "choose another name, without , ; or |"
            )
    if not model.multilabel and len(labels) != 1:
        raise EcgjaxError(
            f"this model gives one class, and the review has {some(labels) or 'none'}; choose one"
        )
    return labels


def _search_text(file: str, finding: Finding, patient: str | None, review: Review | None) -> str:
    """The text that a search looks in, case-folded here because SQLite folds only ASCII."""
    texts = [statement.text for statement in finding.statements]
    of_review = [*review.labels, review.reviewer, review.note] if review else []
    return " ".join([file, *finding.classes, *texts, patient or "", *of_review]).casefold()


def _matching(wanted: Filter) -> sa.Select:
    words = (results.c.words.contains(w, autoescape=True) for w in wanted.q.casefold().split())
    query = _WITH_MODEL.where(*words)
    return query.where(results.c.status == wanted.status) if wanted.status else query


def _load_result(connection: sa.Connection, number: int) -> Result:
    if not (row := connection.execute(_WITH_MODEL.where(results.c.id == number)).first()):
        raise not_found("result", number)
    return _result(row)


def _result(row: Any) -> Result:
    return Result.model_validate({**row._mapping, **row.finding, "model": row.description})
