"""Format 2: a result stores its statements and withheld classes, and a model its classes' texts.

They are keys in JSON columns, and rows without them are read as having none. So no row changes.
"""

revision = "2"
down_revision = "1"


def upgrade() -> None:
    """Change no table. The new revision stops older releases, which ignore withheld classes."""
