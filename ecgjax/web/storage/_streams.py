"""The stored streams, and reading them back. _intake.py adds their chunks."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import sqlalchemy as sa

from ecgjax._errors import EcgjaxError
from ecgjax.io._plausibility import amplitude_warning
from ecgjax.web._refusal import not_found
from ecgjax.web._requests import Paging, Span
from ecgjax.web._shapes import (
    Beat,
    Dropout,
    Gap,
    Stream,
    StreamPage,
    Window,
)
from ecgjax.web.storage._database import Database, paged
from ecgjax.web.storage._tables import beats, chunks, models, streams

LONGEST_CHUNK_S = 60
_JUDGED_AFTER_S = 5  # by when a beat has shown the amplitude
_BATCH = 2000  # rows
_WITH_MODEL = sa.select(
    *(column for column in streams.c if column.name != "state"), models.c.description
).join_from(streams, models)


class Streams:
    def __init__(self, database: Database) -> None:
        self._database = database

    def get(self, number: int) -> Stream:
        with self._database.reading() as connection:
            return load_stream(connection, number)

    def page(self, paging: Paging) -> StreamPage:
        with self._database.reading() as connection:
            rows, page = paged(connection, _WITH_MODEL.order_by(streams.c.id.desc()), paging)
        return StreamPage(streams=list(map(_stream, rows)), **page)

    def delete(self, number: int) -> None:
        with self._database.writing() as connection:
            if not connection.execute(streams.delete().filter_by(id=number)).rowcount:
                raise not_found("stream", number)

    def each_beat(self, stream: Stream) -> Iterator[Beat]:
        after = -1
        while True:
            with self._database.reading() as connection:
                batch = beats_of(connection, stream, beats.c.sample > after, _BATCH)
            if not batch:
                return
            yield from batch
            after = batch[-1].sample

    def window(self, number: int, span: Span) -> Window:
        with self._database.reading() as connection:
            stream = load_stream(connection, number)
            limit = int(LONGEST_CHUNK_S * stream.fs)
            start, end = span.start, span.start + limit if span.end is None else span.end
            if not 0 <= end - start <= limit:
                raise EcgjaxError(f"end must be 0 to {limit} samples after start; ask for less")
            end = max(min(end, stream.received), start)
            rows = _chunks_around(connection, stream, start, end + limit)
            window_beats = beats_of(connection, stream, beats.c.sample.between(start, end - 1))
        grown = {item["start"]: Dropout(**item) for row in rows for item in row.dropouts}
        gaps = [gap for row in rows if (gap := gap_of(row))]
        return Window(
            start=start,
            samples=_joined([(row.start, row.samples) for row in rows], start, end),
            denoised=_joined([(row.denoised_start, row.denoised) for row in rows], start, end),
            beats=window_beats,
            dropouts=[item for item in grown.values() if item.start < end and item.end > start],
            gaps=[gap for gap in gaps if gap.start < end and gap.end > start],
        )


def load_stream(connection: sa.Connection, number: int) -> Stream:
    if not (row := connection.execute(_WITH_MODEL.where(streams.c.id == number)).first()):
        raise not_found("stream", number)
    return _stream(row)


def beats_of(
    connection: sa.Connection, stream: Stream, condition: Any, limit: int | None = None
) -> list[Beat]:
    query = beats.select().filter_by(stream_id=stream.id).where(condition)
    rows = connection.execute(query.order_by(beats.c.sample).limit(limit))
    return [Beat(**row._mapping, time_s=row.sample / stream.fs) for row in rows]


def gap_of(chunk: Any) -> Gap | None:
    gap = Gap(start=chunk.start - chunk.lost, end=chunk.start, chunks=chunk.skipped)
    return gap if chunk.lost else None


def to_json_list(signal: np.ndarray) -> list[float | None]:
    """A signal as a list for JSON, rounded to a nanovolt, with None for NaN."""
    return np.where(np.isnan(signal), np.array(None), signal.astype(float).round(6)).tolist()


def _chunks_around(connection: sa.Connection, stream: Stream, start: int, end: int) -> list[Any]:
    """The chunks from the one with `start` to the first past `end`, whose gap may reach back."""
    of_stream = chunks.c.stream_id == stream.id
    first = sa.select(sa.func.max(chunks.c.start)).where(of_stream, chunks.c.start < start)
    last = sa.select(sa.func.min(chunks.c.start)).where(of_stream, chunks.c.start > end)
    span = chunks.c.start.between(connection.scalar(first) or 0, connection.scalar(last) or end)
    return list(connection.execute(chunks.select().where(of_stream, span).order_by(chunks.c.start)))


def _joined(pieces: list[tuple[int, bytes]], start: int, end: int) -> list[float | None]:
    signal = np.full(end - start, np.nan, np.float32)
    for offset, content in pieces:
        piece = np.frombuffer(content, "<f4")[max(start - offset, 0) : max(end - offset, 0)]
        signal[max(offset - start, 0) :][: len(piece)] = piece
    return to_json_list(signal)


def _stream(row: Any) -> Stream:
    awaited = 0 if row.finished else max(row.furthest - row.next_number, 0)
    swing = (row.highest or 0) - (row.lowest or 0)
    is_judged = row.finished or row.received >= _JUDGED_AFTER_S * row.fs
    more = {"awaited": awaited, "warnings": amplitude_warning(swing) if is_judged else []}
    return Stream.model_validate({**row._mapping, **more, "model": row.description})
