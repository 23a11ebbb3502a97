"""Format 1: results with their traces, and streams with their chunks and beats.

MySQL commits each statement by itself, so each must be safe to run again after a kill.
"""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "1"
down_revision = None

_BLOB, _LINE, _DIGEST = sa.LargeBinary(2**24 - 1), sa.String(255), sa.String(32)
_MYSQL = {"engine": "InnoDB", "charset": "utf8mb4", "collate": "utf8mb4_bin"}


def _create(name: str, key: list[str], /, *more: Any, **columns: Any) -> None:
    """`columns` are never null. A key that is one integer counts by itself."""
    options: dict[str, Any] = {
        f"{dialect}_{option}": value
        for dialect in ("mysql", "mariadb")
        for option, value in _MYSQL.items()
    }
    op.create_table(
        f"ecgjax_{name}",
        *(sa.Column(column, kind, nullable=False) for column, kind in columns.items()),
        *more,
        sa.PrimaryKeyConstraint(*key),
        if_not_exists=True,
        sqlite_autoincrement=True,
        **options,
    )


def _index(table: str, *columns: str) -> None:
    name, table = f"ecgjax_{table}_{columns[-1]}", f"ecgjax_{table}"
    if not sa.inspect(op.get_bind()).has_index(table, name):  # MySQL has no IF NOT EXISTS for it
        op.create_index(name, table, list(columns))


def _link(column: str, table: str, ondelete: str | None = None) -> sa.ForeignKeyConstraint:
    return sa.ForeignKeyConstraint([column], [f"ecgjax_{table}.id"], ondelete=ondelete)


def upgrade() -> None:
    _create("secrets", ["purpose"], purpose=_DIGEST, value=_LINE)
    _create("models", ["id"], id=_DIGEST, description=sa.JSON)
    _create(
        "results",
        ["id"],
        _link("model_id", "models"),
        sa.Column("patient", _LINE),
        sa.Column("review", sa.JSON),
        id=sa.Integer,
        file=_LINE,
        uploaded_at=sa.DateTime,
        model_id=_DIGEST,
        finding=sa.JSON,
        status=sa.String(16),
        words=sa.Text(2**20),
    )
    _index("results", "status")
    _create(
        "traces",
        ["result_id", "piece"],
        _link("result_id", "results", "CASCADE"),
        result_id=sa.Integer,
        piece=sa.Integer,
        content=_BLOB,
    )
    _create(
        "streams",
        ["id"],
        _link("model_id", "models"),
        id=sa.Integer,
        name=_LINE,
        fs=sa.Double,
        lead=_LINE,
        units=_LINE,
        model_id=_DIGEST,
        started_at=sa.DateTime,
        updated_at=sa.DateTime,
        next_number=sa.BigInteger,
        furthest=sa.BigInteger,
        received=sa.BigInteger,
        lost=sa.BigInteger,
        denoised=sa.BigInteger,
        finished=sa.Boolean,
        beats=sa.JSON,
        state=_BLOB,
    )
    _create(
        "chunks",
        ["stream_id", "number"],
        _link("stream_id", "streams", "CASCADE"),
        stream_id=sa.Integer,
        number=sa.Integer,
        skipped=sa.Integer,
        lost=sa.Integer,
        start=sa.BigInteger,
        last=sa.Boolean,
        samples=_BLOB,
        denoised_start=sa.BigInteger,
        denoised=_BLOB,
        dropouts=sa.JSON,
    )
    _index("chunks", "stream_id", "start")
    _create(
        "beats",
        ["stream_id", "sample"],
        _link("stream_id", "streams", "CASCADE"),
        stream_id=sa.Integer,
        sample=sa.BigInteger,
        chunk=sa.Integer,
        label=_LINE,
        probabilities=sa.JSON,
    )
    _index("beats", "stream_id", "chunk")
