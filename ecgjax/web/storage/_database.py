"""Opening the database, migrating it to this release's schema, and transactions."""

import hashlib
import math
import secrets
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory

from ecgjax._errors import EcgjaxError, brief
from ecgjax.runtime._lock import locked
from ecgjax.web._requests import Paging
from ecgjax.web._shapes import Model
from ecgjax.web.storage import _tables as tables

VERSION_TABLE = "ecgjax_version"
_WAIT_S = 30  # for a lock, or for the database's server
# A server that falls silent must not hold a thread for ever. It waits up to 50 s for a row itself.
_TIMEOUTS_S = {"connect_timeout": _WAIT_S, "read_timeout": 60, "write_timeout": 60}
_TRIES = 300
_EXAMPLES = "give a file's path, or a URL such as mysql://user:password@host/name"


class Database:
    """A SQLite or MySQL database. Many processes may open it at once, even for the first time."""

    def __init__(self, location: str) -> None:
        url = _url(location)
        self._is_file = url.get_backend_name() == "sqlite"
        self.name = str(url.database) if self._is_file else _without_secrets(url)
        # SQLite's writers poll for their turn, so that among many threads some would starve.
        self._write_lock: AbstractContextManager[Any] = (
            threading.Lock() if self._is_file else nullcontext()
        )
        try:
            self._engine = _sqlite_engine(url) if self._is_file else _mysql_engine(url)
            with self._migration_lock() as connection:
                self._migrate(connection)
                self.secret = _secret(connection)
        except (sa.exc.SQLAlchemyError, ImportError, OSError, TypeError) as error:
            cause = cause_of(error)
            raise EcgjaxError(f"{self.name}: cannot be opened ({cause}); {_EXAMPLES}") from None

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        """A read transaction, which sees one consistent snapshot."""
        with self._engine.connect() as connection:
            if self._is_file:
                connection.exec_driver_sql("BEGIN")
            yield connection

    @contextmanager
    def writing(self) -> Iterator[sa.Connection]:
        """A write transaction, which is on disk once the block has ended."""
        with self._write_lock, self._engine.begin() as connection:
            if self._is_file:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection

    def register(self, model: Model) -> None:
        description = model.model_dump()
        with suppress(sa.exc.IntegrityError), self.writing() as connection:  # already registered
            row = {"id": model.id, "description": description}
            connection.execute(tables.models.insert(), row)
            return
        with self.writing() as connection:  # an earlier release described it with fewer keys
            same = tables.models.c.id == model.id
            stored = connection.scalar(sa.select(tables.models.c.description).where(same)) or {}
            if description.keys() - stored.keys():
                whole = description | stored
                connection.execute(tables.models.update().where(same).values(description=whole))

    def check(self) -> None:
        with self.reading() as connection:
            connection.execute(sa.select(tables.secrets.c.purpose))

    def close(self) -> None:
        self._engine.dispose()

    @contextmanager
    def _migration_lock(self) -> Iterator[sa.Connection]:
        if self._is_file:  # changing the journal's mode fails instead of waiting
            file = Path(self.name)
            with locked(file.parent, topic=file.name[:80]), self.writing() as connection:
                yield connection
            return
        with self._engine.connect() as holder:
            name = f"{VERSION_TABLE}{holder.scalar(sa.select(sa.func.database()))}"
            lock = hashlib.md5(name.encode(), usedforsecurity=False).hexdigest()
            # A second at a time, as one long wait would run into the read timeout.
            tries = (holder.scalar(sa.select(sa.func.get_lock(lock, 1))) for _ in range(_TRIES))
            if not any(tries):
                raise EcgjaxError(f"{self.name}: another server is still migrating it; try again")
            try:
                with self.writing() as connection:
                    yield connection
            finally:
                holder.execute(sa.select(sa.func.release_lock(lock)))

    def _migrate(self, connection: sa.Connection) -> None:
        config = Config(attributes={"connection": connection, "version_table": VERSION_TABLE})
        folder = Path(__file__).with_name("_migrations")
        config.set_main_option("script_location", str(folder).replace("%", "%%"))
        known = {script.revision for script in ScriptDirectory.from_config(config).walk_revisions()}
        context = MigrationContext.configure(connection, opts={"version_table": VERSION_TABLE})
        if (stored := context.get_current_revision()) and stored not in known:
            raise EcgjaxError(f"{self.name}: has format {stored}, newer than ours; upgrade ecgjax")
        command.upgrade(config, "head")


def now() -> datetime:
    """The current UTC time in whole seconds, as it is stored."""
    return datetime.now(UTC).replace(microsecond=0)


def cause_of(error: Exception) -> str:
    """The database driver's message, without SQLAlchemy's wrapping."""
    return brief(getattr(error, "orig", None) or error)


def inserted(connection: sa.Connection, table: sa.Table, row: dict[str, Any]) -> int:
    """Insert a row, and return its id."""
    return connection.execute(table.insert(), row).lastrowid


def paged(
    connection: sa.Connection, query: sa.Select, paging: Paging
) -> tuple[list[sa.Row], dict[str, Any]]:
    """One page's rows, and the fields of a `Page`."""
    counting = query.with_only_columns(sa.func.count(), maintain_column_froms=True).order_by(None)
    total, size = connection.scalar(counting) or 0, paging.per_page
    rows = connection.execute(query.limit(size).offset((paging.page - 1) * size)).all()
    return list(rows), {"total": total, "page": paging.page, "pages": math.ceil(total / size)}


def _url(location: str) -> sa.URL:
    try:
        url = (
            sa.make_url(location)
            if "://" in location
            else sa.URL.create("sqlite", database=location)
        )
    except (sa.exc.ArgumentError, ValueError):  # not repeated, as it may hold a password
        raise EcgjaxError(f"--database is not a valid URL; {_EXAMPLES}") from None
    backend = url.get_backend_name()
    if backend not in ("sqlite", "mysql", "mariadb"):
        raise EcgjaxError(
            f"--database: we use SQLite, MySQL or MariaDB, not {backend}; {_EXAMPLES}"
        )
    if not url.database or url.database == ":memory:":
        raise EcgjaxError(f"--database names no lasting database; {_EXAMPLES}")
    if backend == "sqlite":
        return url.set(database=str(Path(url.database).expanduser().absolute()))
    url = url if "+" in url.drivername else url.set(drivername="mysql+pymysql")
    return url.update_query_dict({"charset": "utf8mb4"})


def _without_secrets(url: sa.URL) -> str:
    return url.set(drivername=url.get_backend_name(), query={}).render_as_string()


def _sqlite_engine(url: sa.URL) -> sa.Engine:
    if not (path := Path(str(url.database))).exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch(0o600)
    # The driver would begin no transaction for a read or for DDL, so we begin them ourselves.
    options = {"timeout": _WAIT_S, "isolation_level": None}
    engine = sa.create_engine(url, connect_args=options, max_overflow=-1, hide_parameters=True)

    @sa.event.listens_for(engine, "connect")
    def configure(connection: Any, _: Any) -> None:
        for setting in (
            "journal_mode=WAL",
            "synchronous=FULL",
            "foreign_keys=1",
            "secure_delete=1",
        ):
            connection.execute(f"PRAGMA {setting}")

    return engine


def _mysql_engine(url: sa.URL) -> sa.Engine:
    return sa.create_engine(
        url,
        connect_args={key: value for key, value in _TIMEOUTS_S.items() if key not in url.query},
        pool_size=10,
        pool_pre_ping=True,  # the server drops idle connections, and may have restarted
        isolation_level="REPEATABLE READ",
        hide_parameters=True,
    )


def _secret(connection: sa.Connection) -> str:
    """The stored key that signs cookies, so that servers on one database accept each other's."""
    table = tables.secrets
    if not (value := connection.scalar(sa.select(table.c.value).filter_by(purpose="cookies"))):
        value = secrets.token_hex(32)
        connection.execute(table.insert(), {"purpose": "cookies", "value": value})
    return value
