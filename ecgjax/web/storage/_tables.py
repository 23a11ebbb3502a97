"""The database's tables as they are now. A change needs a revision in _migrations/versions.

Times are UTC. Signals are little-endian float32 in mV.
"""

from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import mysql

metadata = sa.MetaData()

# MySQL's plain BLOB and TEXT hold 64 KiB.
_BLOB = sa.LargeBinary().with_variant(mysql.MEDIUMBLOB(), "mysql", "mariadb")
_TEXT = sa.Text().with_variant(mysql.MEDIUMTEXT(), "mysql", "mariadb")
_LINE = sa.String(255)
# Whatever the server's defaults: transactions, all of Unicode, and no folding of accents.
_OPTIONS: dict[str, Any] = {
    f"{dialect}_{key}": value
    for dialect in ("mysql", "mariadb")
    for key, value in {"engine": "InnoDB", "charset": "utf8mb4", "collate": "utf8mb4_bin"}.items()
} | {"sqlite_autoincrement": True}  # so that a deleted row's number is never given out again


class _Time(sa.TypeDecorator[datetime]):
    """A UTC time, stored without its zone because neither database keeps one."""

    impl, cache_ok = sa.DateTime, True

    def process_bind_param(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        return value and value.astimezone(UTC).replace(tzinfo=None)

    def process_result_value(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        return value and value.replace(tzinfo=UTC)


def _table(name: str, *parts: Any) -> sa.Table:
    return sa.Table(f"ecgjax_{name}", metadata, *parts, **_OPTIONS)


def _column(name: str, kind: Any, *more: Any) -> sa.Column:
    return sa.Column(name, kind, *more, nullable=False)


def _key(name: str, kind: Any) -> sa.Column:
    return sa.Column(name, kind, primary_key=True, autoincrement=False)


def _owner(name: str, table: sa.Table) -> sa.Column:
    return sa.Column(name, sa.ForeignKey(table.c.id, ondelete="CASCADE"), primary_key=True)


secrets = _table("secrets", _key("purpose", sa.String(32)), _column("value", _LINE))

sessions = _table("sessions", _key("digest", sa.String(64)), _column("expires_at", _Time))

models = _table("models", _key("id", sa.String(32)), _column("description", sa.JSON))

results = _table(
    "results",
    sa.Column("id", sa.Integer, primary_key=True),
    _column("file", _LINE),
    _column("uploaded_at", _Time),
    _column("model_id", sa.String(32), sa.ForeignKey(models.c.id)),
    _column("finding", sa.JSON),
    _column("status", sa.String(16)),
    _column("words", _TEXT),  # see _search.py
    sa.Column("predicted", _TEXT),
    sa.Column("reviewed", _TEXT),
    sa.Column("patient", _LINE),
    sa.Column("review", sa.JSON(none_as_null=True)),
    sa.Column("earlier_reviews", sa.JSON(none_as_null=True)),
    sa.Column("revision", sa.Integer),
    sa.Index("ecgjax_results_status", "status"),
)

# A result's signal and attribution as _trace.py packs them, in pieces that fit MySQL's packets.
traces = _table(
    "traces", _owner("result_id", results), _key("piece", sa.Integer), _column("content", _BLOB)
)

analyses = _table(
    "analyses",
    sa.Column("id", sa.Integer, primary_key=True),
    _column("file", _LINE),
    _column("uploaded_at", _Time),
    _column("model_id", sa.String(32), sa.ForeignKey(models.c.id)),
    _column("upload", sa.JSON),  # its files' names, and the form's fields
    _column("record", sa.JSON),
    _column("warnings", sa.JSON),
    _column("status", sa.String(16)),
    _column("progress", sa.Double),
    _column("attempts", sa.Integer),
    _column("touched_at", _Time),  # when its claim was last renewed
    sa.Column("worker", sa.String(32)),
    sa.Column("patient", _LINE),
    sa.Column("error", _TEXT),
    sa.Column("summary", sa.JSON(none_as_null=True)),
)

# The uploaded files as they came, and the analysis's own. An empty piece ends each.
analysis_files = _table(
    "analysis_files",
    _owner("analysis_id", analyses),
    _key("name", sa.String(32)),
    _key("piece", sa.Integer),
    _column("content", _BLOB),
)

streams = _table(
    "streams",
    sa.Column("id", sa.Integer, primary_key=True),
    _column("name", _LINE),
    _column("fs", sa.Double),
    _column("lead", _LINE),
    _column("units", _LINE),
    _column("model_id", sa.String(32), sa.ForeignKey(models.c.id)),
    _column("started_at", _Time),
    _column("updated_at", _Time),
    _column("next_number", sa.BigInteger),
    _column("furthest", sa.BigInteger),  # the highest number that was refused as too early
    _column("received", sa.BigInteger),
    _column("lost", sa.BigInteger),
    _column("denoised", sa.BigInteger),
    _column("finished", sa.Boolean),
    _column("beats", sa.JSON),
    _column("state", _BLOB),  # see holter/_monitor.py
    sa.Column("lowest", sa.Double),  # of its first samples, for the check of units
    sa.Column("highest", sa.Double),
)

chunks = _table(
    "chunks",
    _owner("stream_id", streams),
    _key("number", sa.Integer),
    _column("skipped", sa.Integer),  # numbers before it
    _column("lost", sa.Integer),  # samples before it
    _column("start", sa.BigInteger),  # of the samples that were sent, after any lost ones
    _column("last", sa.Boolean),
    _column("samples", _BLOB),
    _column("denoised_start", sa.BigInteger),
    _column("denoised", _BLOB),
    _column("dropouts", sa.JSON),
    sa.Column("episodes", sa.JSON(none_as_null=True)),  # as sent in the chunk's response
    sa.Index("ecgjax_chunks_start", "stream_id", "start"),
)

beats = _table(
    "beats",
    _owner("stream_id", streams),
    _key("sample", sa.BigInteger),
    _column("chunk", sa.Integer),  # the chunk whose response had this beat
    _column("label", _LINE),
    _column("probabilities", sa.JSON),
    sa.Index("ecgjax_beats_chunk", "stream_id", "chunk"),
)

episodes = _table(
    "episodes",
    _owner("stream_id", streams),
    _key("start", sa.BigInteger),  # in samples
    _key("kind", sa.String(32)),
    _column("end", sa.BigInteger),
    _column("beats", sa.Integer),
)

dropouts = _table(
    "dropouts",
    _owner("stream_id", streams),
    _key("start", sa.BigInteger),
    _column("end", sa.BigInteger),
    _column("cause", sa.String(32)),
)
