"""A stream's findings: its episodes, their totals, and how much of it could be analysed."""

from typing import Any

import sqlalchemy as sa

from ecgjax.holter._episodes import CRITICAL, KINDS
from ecgjax.web._requests import EpisodeSearch
from ecgjax.web._shapes import Coverage, Dropout, Episode, EpisodePage, ListedEpisode, Stream, Total
from ecgjax.web.storage._database import Database, paged
from ecgjax.web.storage._streams import load_stream
from ecgjax.web.storage._tables import beats, dropouts, episodes

_MAX_LAG_S = 45  # an episode that goes on is extended within this time
_LATEST_DROPOUTS = 5
# How long before the last beat an episode may end, and yet go on. Others end with that beat.
_SLACK_S = {"bigeminy": 2.0, "trigeminy": 3.0}
_MOMENTARY = ("pause", "couplet")


class Episodes:
    def __init__(self, database: Database) -> None:
        self._database = database

    def page(self, number: int, search: EpisodeSearch) -> EpisodePage:
        with self._database.reading() as connection:
            stream = load_stream(connection, number)
            last_beat = _last(connection, beats.c.sample, number)
            ongoing = sa.case((_is_ongoing(stream, last_beat), 1), else_=0).label("ongoing")
            critical = sa.case((episodes.c.kind.in_(list(CRITICAL)), 1), else_=0)
            order = ongoing.desc(), critical.desc(), episodes.c.start.desc(), episodes.c.kind
            query = sa.select(episodes, ongoing).where(episodes.c.stream_id == number)
            query = query.where(episodes.c.kind == search.kind) if search.kind else query
            rows, page = paged(connection, query.order_by(*order), search)
            totals = {x.kind: x for x in _totals(connection, episodes.c.kind, stream)}
            coverage = _coverage(connection, stream, last_beat)
        return EpisodePage(
            episodes=[ListedEpisode(**_in_seconds(row, stream)) for row in rows],
            kinds=[totals[kind] for kind in KINDS if kind in totals],
            coverage=coverage,
            **page,
        )

    def every(self, stream: Stream) -> list[Episode]:
        return [Episode(**_in_seconds(row, stream)) for row in self._rows(episodes, stream)]

    def dropouts(self, stream: Stream) -> list[Dropout]:
        return [Dropout(**row._mapping) for row in self._rows(dropouts, stream)]

    def _rows(self, table: sa.Table, stream: Stream) -> list[Any]:
        with self._database.reading() as connection:
            query = table.select().filter_by(stream_id=stream.id).order_by(table.c.start)
            return list(connection.execute(query))


def _is_ongoing(stream: Stream, last_beat: int) -> Any:
    front = max(last_beat, stream.received - _MAX_LAG_S * stream.fs)
    slack = sa.case({k: s * stream.fs for k, s in _SLACK_S.items()}, value=episodes.c.kind, else_=0)
    lasting = [] if stream.finished else [kind for kind in KINDS if kind not in _MOMENTARY]
    return episodes.c.kind.in_(lasting) & (episodes.c.end + slack >= front)


def _coverage(connection: sa.Connection, stream: Stream, last_beat: int) -> Coverage:
    ends = (_last(connection, table.c.end, stream.id) for table in (dropouts, episodes))
    examined_s = (stream.received if stream.finished else max(last_beat, *ends)) / stream.fs
    causes = _totals(connection, dropouts.c.cause, stream)
    newest = dropouts.select().filter_by(stream_id=stream.id).order_by(dropouts.c.start.desc())
    return Coverage(
        examined_s=examined_s,
        analysed_s=max(round(examined_s - sum(cause.total_s for cause in causes), 6), 0),
        causes=causes,
        latest=[Dropout(**x._mapping) for x in connection.execute(newest.limit(_LATEST_DROPOUTS))],
    )


def _last(connection: sa.Connection, column: sa.Column, number: int) -> int:
    query = sa.select(sa.func.max(column)).where(column.table.c.stream_id == number)
    return connection.scalar(query) or 0


def _totals(connection: sa.Connection, kind: sa.Column, stream: Stream) -> list[Total]:
    columns = kind.table.c
    query = sa.select(kind, sa.func.count(), sa.func.sum(columns.end - columns.start))
    rows = connection.execute(query.where(columns.stream_id == stream.id).group_by(kind))
    return [Total(kind=name, count=n, total_s=int(length) / stream.fs) for name, n, length in rows]


def _in_seconds(row: Any, stream: Stream) -> dict[str, Any]:
    return {**row._mapping, "start_s": row.start / stream.fs, "end_s": row.end / stream.fs}
