"""The stored Holter analyses: their uploaded files, their queue, and the files that they give.

A server claims a queued analysis, and renews that claim while it works. Another server, or the
same one after a restart, takes over an analysis whose claim has lapsed.
"""

import secrets
from collections.abc import Iterable, Iterator, Sequence
from datetime import timedelta
from itertools import chain, count
from typing import Any, NamedTuple

import sqlalchemy as sa

from ecgjax.web._refusal import Refusal, not_found
from ecgjax.web._requests import Paging, Upload
from ecgjax.web._shapes import Analysis, AnalysisPage, Model
from ecgjax.web._uploads import File
from ecgjax.web.storage._database import Database, inserted, now, paged
from ecgjax.web.storage._tables import analyses, analysis_files, models

_CLAIM, _ABANDONED = timedelta(seconds=20), timedelta(hours=1)
_MAX_ATTEMPTS = 5
_KILLED = (
    "the server died each time that it analysed this record; give it more memory, or cut it up"
)
_WITH_MODEL = (
    sa.select(analyses, models.c.description)
    .join_from(analyses, models)
    .where(analyses.c.status != "uploading")
)


class Claim(NamedTuple):
    number: int
    worker: str
    files: list[File]
    fields: Upload


class Analyses:
    def __init__(self, database: Database) -> None:
        self._database = database

    def add(self, files: Sequence[File], fields: Upload, facts: dict[str, Any]) -> Analysis:
        """Store an upload piece by piece, so that it holds up no other writer, and queue it."""
        upload = {"names": [file.name for file in files], "fields": fields.model_dump()}
        row = {"status": "uploading", "upload": upload, "progress": 0, "attempts": 0, **facts}
        with self._database.writing() as connection:
            abandoned = analyses.c.touched_at < now() - _ABANDONED
            connection.execute(analyses.delete().filter_by(status="uploading").where(abandoned))
            number = inserted(
                connection, analyses, row | {"uploaded_at": now(), "touched_at": now()}
            )
        try:
            for index, file in enumerate(files):
                for piece in _pieces(number, f"upload {index}", file.blocks()):
                    with self._database.writing() as connection:
                        connection.execute(analysis_files.insert(), piece)
            with self._database.writing() as connection:
                connection.execute(analyses.update().filter_by(id=number).values(status="queued"))
        except BaseException:
            self.delete(number)
            raise
        return self.get(number)

    def get(self, number: int) -> Analysis:
        with self._database.reading() as connection:
            if not (row := connection.execute(_WITH_MODEL.where(analyses.c.id == number)).first()):
                raise not_found("analysis", number)
        return _analysis(row)

    def page(self, paging: Paging) -> AnalysisPage:
        with self._database.reading() as connection:
            rows, page = paged(connection, _WITH_MODEL.order_by(analyses.c.id.desc()), paging)
        return AnalysisPage(analyses=list(map(_analysis, rows)), **page)

    def delete(self, number: int) -> None:
        with self._database.writing() as connection:
            if not connection.execute(analyses.delete().filter_by(id=number)).rowcount:
                raise not_found("analysis", number)

    def output(self, number: int, name: str) -> Iterator[bytes]:
        if (analysis := self.get(number)).status != "done":
            cause = analysis.error or "wait until it is done"
            raise Refusal(409, f"analysis {number} is {analysis.status}; {cause}")
        return self._blocks(number, name)

    def claim(self) -> Claim | None:
        """Take the oldest analysis that waits, or whose server has died."""
        lapsed = (analyses.c.status == "running") & (analyses.c.touched_at < now() - _CLAIM)
        is_free, worker = (analyses.c.status == "queued") | lapsed, secrets.token_hex(16)
        query = sa.select(analyses.c.id, analyses.c.upload, analyses.c.attempts).where(is_free)
        with self._database.reading() as connection:
            if not (row := connection.execute(query.order_by(analyses.c.id).limit(1)).first()):
                return None
        taken = {"status": "running", "worker": worker, "progress": 0, "attempts": row.attempts + 1}
        values = taken if row.attempts < _MAX_ATTEMPTS else {"status": "failed", "error": _KILLED}
        with self._database.writing() as connection:
            unclaimed = analyses.update().filter_by(id=row.id).where(is_free)
            is_ours = connection.execute(unclaimed.values(touched_at=now(), **values)).rowcount
        if not is_ours or values is not taken:
            return self.claim()

        def file(index: int, name: str) -> File:
            return File(name, lambda: self._blocks(row.id, f"upload {index}"))

        files = [file(*item) for item in enumerate(row.upload["names"])]
        return Claim(row.id, worker, files, Upload(**row.upload["fields"]))

    def renew(self, claim: Claim, progress: float) -> bool:
        """Whether the claim still holds: the analysis is neither deleted nor taken over."""
        with self._database.writing() as connection:
            return _update(connection, claim, progress=progress)

    def release(self, claim: Claim) -> None:
        """Queue it again. A server that is asked to stop has not failed at it."""
        with self._database.writing() as connection:
            _update(
                connection, claim, status="queued", attempts=analyses.c.attempts - 1, progress=0
            )

    def fail(self, claim: Claim, error: str) -> None:
        with self._database.writing() as connection:
            _update(connection, claim, status="failed", error=error)

    def finish(
        self, claim: Claim, model: Model, summary: dict[str, Any], files: Sequence[File]
    ) -> None:
        done = {"status": "done", "progress": 1, "model_id": model.id, "summary": summary}
        with self._database.writing() as connection:
            if _update(connection, claim, warnings=summary["warnings"], **done):
                for file in files:
                    for piece in _pieces(claim.number, file.name, file.blocks()):
                        connection.execute(analysis_files.insert(), piece)

    def _blocks(self, number: int, name: str) -> Iterator[bytes]:
        """A file's pieces, up to the empty one that ends it."""
        query = sa.select(analysis_files.c.content).filter_by(analysis_id=number, name=name)
        for piece in count():
            with self._database.reading() as connection:
                content = connection.scalar(query.where(analysis_files.c.piece == piece))
            if content is None:
                raise not_found("analysis", number)
            if not content:
                return
            yield content


def _pieces(number: int, name: str, blocks: Iterable[bytes]) -> Iterator[dict[str, Any]]:
    for piece, content in enumerate(chain(blocks, [b""])):
        yield {"analysis_id": number, "name": name, "piece": piece, "content": content}


def _update(connection: sa.Connection, claim: Claim, **values: Any) -> bool:
    held = analyses.update().filter_by(id=claim.number, worker=claim.worker, status="running")
    return bool(connection.execute(held.values(touched_at=now(), **values)).rowcount)


def _analysis(row: Any) -> Analysis:
    return Analysis.model_validate({**row._mapping, "model": row.description})
