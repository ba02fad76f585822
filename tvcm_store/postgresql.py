"""PostgreSQL, reached directly or through a pooler. Nothing is kept in a session beyond one transaction."""

import re
import time
import uuid
import zlib
from contextlib import suppress
from typing import Any

import sqlalchemy as sa
from psycopg.pq import Format

from tvcm_store import chunks, schema
from tvcm_store.backend import BUSY_SECONDS, Backend, create_engine
from tvcm_store.errors import LoginRefusedError, ReadOnlyError, StoreError, StoreFullError, StoreUnavailableError
from tvcm_store.postgresql_connection import Connection

# A frozen client must not keep its locks, or no sweeper could take its fit away.
_BEGIN = f"BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = '{BUSY_SECONDS}s'"
_HAS_LZ4 = "SELECT 1 FROM pg_settings WHERE name = 'default_toast_compression' AND 'lz4' = ANY(enumvals)"
_USE_LZ4 = "SET LOCAL default_toast_compression = lz4"
_TIMEOUTS: dict[str, Any] = {"connect_timeout": 3, "keepalives_idle": 10, "tcp_user_timeout": 15_000}
_TRIAL_SECONDS = 5  # anyone may ask for readiness, and a trial write is costly
_UNKNOWN_HOST = "its host name is unknown"
_FILL_RESERVE = "INSERT INTO reserve SELECT 0 FROM generate_series(1, 15000) WHERE NOT EXISTS (SELECT FROM reserve)"
# A failure to connect has no SQLSTATE, only text. The first match counts.
_REFUSED_LOGINS = {
    "authentication failed": "it refused the user name or the password",
    "no password supplied": "it asks for a password, and the URL has none",
    "role .* does not exist|no such user": "it knows no such user",
    r"pg_hba\.conf": "its pg_hba.conf does not admit this host, user or encryption",
}
_CAUSES = {
    "resolve host|translate host name": _UNKNOWN_HOST,
    "database .* does not exist|no such database": "the server has no database of that name",
    "connection option|invalid .*value|bad value": "an option in its URL is wrong",
    "certificate|support SSL|SSL error": "TLS failed, so check sslmode, sslrootcert and the server's certificate",
    "too many|connection slots|no more connections": "it has too many connections",
    "starting up|shutting down|recovery mode": "it is starting or stopping",
    "read-only": "none of its hosts takes writes",
    "timeout|timed out": "it does not answer in time",
    "refused|No such file": "nothing listens at its host and port",
    "unreachable|No route": "there is no route to its host",
    "closed the connection|terminating connection": "it closed the connection",
}


def _connect(dialect: object, record: object, arguments: list[Any], options: dict[str, Any]) -> Connection:
    try:
        # A prepared statement stays in one session, which a pooler in transaction mode hands to other clients.
        return Connection.connect(*arguments, prepare_threshold=None, **_TIMEOUTS | options)
    except UnicodeError:  # from a host name with an empty or overlong part
        raise StoreUnavailableError(_UNKNOWN_HOST) from None


def _choose_format(_: object, cursor: Any, statement: str, parameters: object, context: Any, many: bool) -> None:
    if context.execution_options.get(chunks.BINARY):
        cursor.format = Format.BINARY


class Postgresql(Backend):
    """The database of several machines."""

    def __init__(self, url: sa.URL) -> None:
        self.now = sa.cast(sa.extract("epoch", sa.func.clock_timestamp()), sa.Double)
        try:
            # AUTOCOMMIT spares each lone statement two round trips.
            self.engine = create_engine(url, isolation_level="AUTOCOMMIT", max_overflow=5, pool_timeout=10)
        except sa.exc.ArgumentError:
            raise StoreError("The database URL's hosts and ports do not match, or a port is no number.") from None
        sa.event.listen(self.engine, "do_connect", _connect)
        sa.event.listen(self.engine, "connect", Connection.check_encoding, insert=True)
        sa.event.listen(self.engine, "checkout", Connection.check)
        sa.event.listen(self.engine, "connect", self._choose_compression)
        sa.event.listen(self.engine, "before_cursor_execute", _choose_format)
        self._begin, self._next_trial_at = _BEGIN, 0.0

    def _choose_compression(self, connection: Connection, _: object) -> None:
        """The server's usual method takes longer over a fit's arrays than writing them does."""
        self._begin = f"{_BEGIN}; {_USE_LZ4}" if connection.execute(_HAS_LZ4).fetchone() else _BEGIN

    def begin(self, lock: str | None) -> str:
        if lock is None:
            return self._begin
        return f"{self._begin}; SELECT pg_advisory_xact_lock({zlib.crc32(f'tvcm {lock}'.encode())})"

    def explain(self, error: BaseException) -> StoreUnavailableError:
        state = getattr(error, "sqlstate", None)
        if state == "53100":
            return StoreFullError()
        if state == "25006":
            return ReadOnlyError()
        for kind, causes in ((LoginRefusedError, _REFUSED_LOGINS), (StoreUnavailableError, _CAUSES)):
            for pattern, cause in causes.items():
                if re.search(pattern, str(error)):
                    return kind(cause)
        return StoreUnavailableError(
            f"the driver reports {type(error).__name__}, so check the URL and the server's log"
        )

    def check_writable(self, connection: sa.Connection, refused_bytes: int | None) -> None:
        driver = connection.connection.driver_connection
        assert isinstance(driver, Connection)
        if not driver.writable:
            raise ReadOnlyError
        if refused_bytes is None:
            return
        if time.monotonic() < self._next_trial_at:
            raise StoreFullError
        self._next_trial_at = time.monotonic() + _TRIAL_SECONDS
        self.reclaim(connection, full=True)
        self._try_writing(connection, refused_bytes)
        self.reclaim(connection, full=True)  # or the trial's own rows would take the room that it found
        self.prepare(connection)

    def _try_writing(self, connection: sa.Connection, size: int) -> None:
        """SQL cannot ask how much of the server's disk is free."""
        row = {"id": uuid.uuid4().hex, "owner": "", "created_at": 0, "description": {}}
        try:
            connection.exec_driver_sql(_BEGIN)
            connection.execute(schema.datasets.insert(), row)
            chunks.write(connection, schema.dataset_contents, str(row["id"]), bytes(size))
        finally:
            connection.rollback()

    def reclaim(self, connection: sa.Connection, *, full: bool) -> bool:
        if full:  # otherwise autovacuum comes soon enough
            tables = ", ".join(table.name for table in schema.CHUNKS)
            connection.exec_driver_sql(f"VACUUM (SKIP_LOCKED) {tables}")
        return False

    def prepare(self, connection: sa.Connection) -> None:
        with suppress(sa.exc.DBAPIError):  # a database that is full or read-only can still serve
            connection.exec_driver_sql(_FILL_RESERVE)

    def release_reserve(self) -> None:
        with suppress(sa.exc.SQLAlchemyError), self.engine.connect() as connection:  # the action's own error says more
            connection.exec_driver_sql("TRUNCATE reserve")
