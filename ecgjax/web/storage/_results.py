"""The stored results: adding, finding, reviewing and deleting them."""

from collections.abc import Callable, Collection, Iterator
from itertools import chain
from typing import Any

import sqlalchemy as sa

from ecgjax.io._record import Record
from ecgjax.web._refusal import Refusal, not_found
from ecgjax.web._requests import Filter, NewReview, Search, one_line
from ecgjax.web._reviews import checked_review, status_of
from ecgjax.web._shapes import Finding, Model, Result, ResultPage, Review
from ecgjax.web._trace import Trace
from ecgjax.web.storage._database import Database, inserted, now, paged
from ecgjax.web.storage._search import conditions, search_texts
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
            "words": "",
        }
        with self._database.writing() as connection:
            number = inserted(connection, results, row)
            for piece, start in enumerate(range(0, len(content), _PIECE_BYTES)):
                part = content[start : start + _PIECE_BYTES]
                connection.execute(
                    traces.insert(), {"result_id": number, "piece": piece, "content": part}
                )
            _index(connection, result := _load_result(connection, number))
            return result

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
        order = results.c.id if oldest_first else results.c.id.desc()
        with self._database.reading() as connection:
            rows, page = paged(connection, _matching(connection, search).order_by(order), search)
        return ResultPage(results=list(map(_result, rows)), **page)

    def each(self, wanted: Filter, labelled: bool = False) -> Iterator[Result]:
        """Yield the matches, oldest first. The `labelled` ones are confirmed or corrected."""
        with self._database.reading() as connection:
            query = _matching(connection, wanted)
        query = query.where(results.c.status.in_(["confirmed", "corrected"])) if labelled else query
        return chain.from_iterable(self._batches(query))

    def _batches(self, query: sa.Select) -> Iterator[list[Result]]:
        """Read in batches, without holding a transaction open."""
        query, after = query.order_by(results.c.id).limit(_BATCH), 0
        while True:
            with self._database.reading() as connection:
                rows = connection.execute(query.where(results.c.id > after)).all()
            if not rows:
                return
            yield list(map(_result, rows))
            after = rows[-1].id

    def counts(self) -> dict[str, int]:
        """The number of results with each status."""
        query = sa.select(results.c.status, sa.func.count()).group_by(results.c.status)
        with self._database.reading() as connection:
            return {status: count for status, count in connection.execute(query)}  # noqa: C416

    def next_waiting(self, number: int) -> int | None:
        """The oldest waiting result after this one, or else the oldest of the others."""
        oldest = sa.select(sa.func.min(results.c.id)).where(results.c.status == "waiting")
        with self._database.reading() as connection:
            later = connection.scalar(oldest.where(results.c.id > number))
            return later or connection.scalar(oldest.where(results.c.id < number))

    def review(self, number: int, new: NewReview) -> Result:
        """Store a review, and keep the one that it replaces. The prediction stays as it was."""
        return self._revise(number, new.revision, lambda result: checked_review(new, result, now()))

    def withdraw(self, number: int, revision: int | None) -> Result:
        return self._revise(number, revision, lambda _: None)

    def _revise(
        self, number: int, revision: int | None, review_of: Callable[[Result], Review | None]
    ) -> Result:
        while True:  # again only if another request has changed it in the meantime
            result = self.get(number)
            new, old = review_of(result), result.review
            if (new and new.model_copy(update={"reviewed_at": old and old.reviewed_at})) == old:
                return result  # as after a double click
            if revision is not None and revision < result.revision:
                raise _conflict(result)
            ended = old and old.model_copy(update={} if new else {"withdrawn_at": now()})
            earlier = filter(None, [*result.earlier_reviews, ended])
            values = {
                "review": new and new.model_dump(mode="json"),
                "earlier_reviews": [review.model_dump(mode="json") for review in earlier],
                "revision": result.revision + 1,
                "status": status_of(new, result),
                "patient": new.patient if new else result.patient,
            }
            with self._database.writing() as connection:
                if connection.execute(_if_unchanged(result).values(values)).rowcount:
                    _index(connection, result := _load_result(connection, number))
                    return result

    def index_older(self) -> None:
        """Make the results of earlier releases searchable by their findings."""
        query = _WITH_MODEL.where(results.c.predicted.is_(None))
        for batch in self._batches(query):
            with self._database.writing() as connection:
                for result in batch:
                    _index(connection, result)

    def delete(self, numbers: Collection[int]) -> int:
        """Delete results with their signals and reviews, and return how many there were."""
        with self._database.writing() as connection:
            return connection.execute(results.delete().where(results.c.id.in_(numbers))).rowcount


def _conflict(result: Result) -> Refusal:
    latest = result.review or result.earlier_reviews[-1]
    change = f"saved by {latest.reviewer or 'someone else'}" if result.review else "withdrawn"
    return Refusal(
        409,
        f"meanwhile the review of result {result.id} was {change}; look at it before you change it",
        review=result.review,
        revision=result.revision,
    )


def _matching(connection: sa.Connection, wanted: Filter) -> sa.Select:
    descriptions = connection.scalars(sa.select(models.c.description)) if wanted.q else ()
    return _WITH_MODEL.where(*conditions(wanted, list(map(Model.model_validate, descriptions))))


def _if_unchanged(result: Result) -> sa.Update:
    revision = sa.func.coalesce(results.c.revision, 0)
    return results.update().filter_by(id=result.id).where(revision == result.revision)


def _index(connection: sa.Connection, result: Result) -> None:
    connection.execute(_if_unchanged(result).values(search_texts(result)))


def _load_result(connection: sa.Connection, number: int) -> Result:
    if not (row := connection.execute(_WITH_MODEL.where(results.c.id == number)).first()):
        raise not_found("result", number)
    return _result(row)


def _result(row: Any) -> Result:
    return Result.model_validate(
        {
            **row._mapping,
            **row.finding,
            "model": row.description,
            "review": row.review and {"patient": row.patient, **row.review},
            "earlier_reviews": row.earlier_reviews or [],
            "revision": row.revision or 0,
        }
    )
