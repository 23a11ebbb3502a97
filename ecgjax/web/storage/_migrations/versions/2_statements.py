"""Format 2: a result has its statements in words and those withheld, and a model its wording.

They are keys in JSON columns, and rows without them are read as having none. So no row changes.
"""

revision = "2"
down_revision = "1"


def upgrade() -> None:
    """The number alone keeps an earlier release from showing a result without what it withheld."""
