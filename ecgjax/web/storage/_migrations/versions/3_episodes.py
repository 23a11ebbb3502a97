"""Format 3: streams have episodes. A result's measurements are new keys in its JSON.

MySQL commits each of these steps by itself, so each is skipped if a killed server has done it.
"""

import sqlalchemy as sa
from alembic import op

revision = "3"
down_revision = "2"


def upgrade() -> None:
    columns = sa.inspect(op.get_bind()).get_columns("ecgjax_chunks")
    if "episodes" not in {column["name"] for column in columns}:
        op.add_column("ecgjax_chunks", sa.Column("episodes", sa.JSON))
    options = {"engine": "InnoDB", "charset": "utf8mb4", "collate": "utf8mb4_bin"}
    owner = sa.ForeignKey("ecgjax_streams.id", ondelete="CASCADE")
    op.create_table(
        "ecgjax_episodes",
        sa.Column("stream_id", sa.Integer, owner, primary_key=True, autoincrement=False),
        sa.Column("start", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("kind", sa.String(32), primary_key=True),
        sa.Column("end", sa.BigInteger, nullable=False),
        sa.Column("beats", sa.Integer, nullable=False),
        if_not_exists=True,
        **{f"{d}_{k}": v for d in ("mysql", "mariadb") for k, v in options.items()},
    )
