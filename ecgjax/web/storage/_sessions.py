"""The browsers that are signed in. A cookie counts only while its session is listed here."""

import hashlib
import secrets
from datetime import timedelta

import sqlalchemy as sa

from ecgjax.web.storage._database import Database, now
from ecgjax.web.storage._tables import sessions

LIFETIME = timedelta(days=7)


class Sessions:
    def __init__(self, database: Database) -> None:
        self._database = database

    def begin(self) -> str:
        key = secrets.token_hex(32)
        with self._database.writing() as connection:
            connection.execute(sessions.delete().where(sessions.c.expires_at < now()))
            connection.execute(
                sessions.insert(), {"digest": _digest(key), "expires_at": now() + LIFETIME}
            )
        return key

    def has(self, key: str) -> bool:
        query = sa.select(sessions.c.expires_at).filter_by(digest=_digest(key))
        with self._database.reading() as connection:
            expires_at = connection.scalar(query)
        return bool(expires_at and expires_at >= now())

    def end(self, key: str) -> None:
        with self._database.writing() as connection:
            connection.execute(sessions.delete().filter_by(digest=_digest(key)))


def _digest(key: str) -> str:
    return hashlib.sha256(key.encode()).hexdigest()
