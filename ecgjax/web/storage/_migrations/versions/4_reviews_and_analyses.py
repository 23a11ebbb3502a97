"""Format 4: earlier reviews, searching by finding, sessions, dropouts, and Holter analyses.

MySQL commits each of these steps by itself, so each is skipped if a killed server has done it.
A result without `predicted` is indexed by the next server that starts.
"""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "4"
down_revision = "3"

_LINE, _WORD, _TEXT = sa.String(255), sa.String(32), sa.Text(2**20)
_MYSQL = {"engine": "InnoDB", "charset": "utf8mb4", "collate": "utf8mb4_bin"}
_BATCH = 5000  # rows


def _add(table: str, **columns: Any) -> None:
    present = {x["name"] for x in sa.inspect(op.get_bind()).get_columns(f"ecgjax_{table}")}
    for name in [name for name in columns if name not in present]:
        op.add_column(f"ecgjax_{table}", sa.Column(name, columns[name]))


def _create(name: str, key: list[str], /, *more: Any, **columns: Any) -> sa.Table:
    """`columns` are never null. A key that is one integer counts by itself."""
    options: dict[str, Any] = {
        f"{d}_{k}": v for d in ("mysql", "mariadb") for k, v in _MYSQL.items()
    }
    return op.create_table(
        f"ecgjax_{name}",
        *(sa.Column(column, kind, nullable=False) for column, kind in columns.items()),
        *more,
        sa.PrimaryKeyConstraint(*key),
        if_not_exists=True,
        sqlite_autoincrement=True,
        **options,
    )


def _link(column: str, table: str, ondelete: str | None = None) -> sa.ForeignKeyConstraint:
    return sa.ForeignKeyConstraint([column], [f"ecgjax_{table}.id"], ondelete=ondelete)


def _fill_dropouts(table: sa.Table) -> None:
    """Copy them from the chunks, in which a dropout that grew stands several times."""
    connection, after = op.get_bind(), (0, 0)
    chunks = sa.table("ecgjax_chunks", sa.column("stream_id"), sa.column("number"))
    key = sa.tuple_(chunks.c.stream_id, chunks.c.number)
    query = sa.select(chunks, sa.column("dropouts", sa.JSON)).order_by(*chunks.c).limit(_BATCH)
    found: dict[tuple[int, int], dict[str, Any]] = {}
    while rows := connection.execute(query.where(key > sa.tuple_(*after))).all():
        after = rows[-1][:2]
        for stream, _, items in rows:
            found |= {(stream, item["start"]): {"stream_id": stream, **item} for item in items}
    connection.execute(table.delete())
    if found:
        connection.execute(table.insert(), list(found.values()))


def upgrade() -> None:
    _add("results", revision=sa.Integer, earlier_reviews=sa.JSON, predicted=_TEXT, reviewed=_TEXT)
    _add("streams", lowest=sa.Double, highest=sa.Double)
    _create("sessions", ["digest"], digest=sa.String(64), expires_at=sa.DateTime)
    _create(
        "analyses",
        ["id"],
        _link("model_id", "models"),
        sa.Column("patient", _LINE),
        sa.Column("worker", _WORD),
        sa.Column("error", _TEXT),
        sa.Column("summary", sa.JSON),
        id=sa.Integer,
        file=_LINE,
        uploaded_at=sa.DateTime,
        model_id=_WORD,
        upload=sa.JSON,
        record=sa.JSON,
        warnings=sa.JSON,
        status=sa.String(16),
        progress=sa.Double,
        attempts=sa.Integer,
        touched_at=sa.DateTime,
    )
    _create(
        "analysis_files",
        ["analysis_id", "name", "piece"],
        _link("analysis_id", "analyses", "CASCADE"),
        analysis_id=sa.Integer,
        name=_WORD,
        piece=sa.Integer,
        content=sa.LargeBinary(2**24 - 1),
    )
    dropouts = _create(
        "dropouts",
        ["stream_id", "start"],
        _link("stream_id", "streams", "CASCADE"),
        stream_id=sa.Integer,
        start=sa.BigInteger,
        end=sa.BigInteger,
        cause=_WORD,
    )
    _fill_dropouts(dropouts)
