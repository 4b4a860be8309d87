"""How SQLite and PostgreSQL each begin a sync, share it with readers, and end it."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from redcap_async.errors import InUseError, StorageError, some, storage_errors

_BUSY = "Another sync, or another program, is writing to this database. Wait for it to end."
_ADVISORY_LOCK = 0x52435359
_BLOCKERS = """
    SELECT pid, usename, application_name, state
    FROM pg_locks JOIN pg_class t ON t.oid = relation JOIN pg_stat_activity USING (pid)
    WHERE granted AND pid != pg_backend_pid() AND relkind = 'r' AND pg_table_is_visible(t.oid)
        AND relname = :table AND datname = current_database()
    GROUP BY 1, 2, 3, 4, xact_start ORDER BY xact_start
"""


class Sqlite:
    """Keeps the database one plain file, which anyone who may read it can copy or query.

    That rules out WAL mode. Changes wait in memory instead, so readers wait only for the commit.
    """

    # A second is long enough for a passing write, and refuses a second run promptly.
    OPTIONS: dict[str, Any] = {"timeout": 1.0, "check_same_thread": False}  # noqa: RUF012
    _CACHE_KB, _COMMIT_MS = 64_000, 5000

    def prepare(self, url: sa.URL) -> None:
        if not (path := Path(str(url.database))).exists():
            with storage_errors(path):
                path.touch(0o600)

    def begin(self, db: sa.Connection) -> None:
        try:
            # A file can leave WAL mode only while nobody else has it open.
            with suppress(sa.exc.OperationalError):
                db.exec_driver_sql("PRAGMA journal_mode = DELETE")
            db.exec_driver_sql(f"PRAGMA cache_size = -{self._CACHE_KB}")
            db.exec_driver_sql("BEGIN IMMEDIATE")  # The driver would leave DDL outside.
        except sa.exc.OperationalError as error:
            if not self.is_blocked(error):
                raise
            raise InUseError(_BUSY) from None
        # Once the cache is full, each row would wait for a reader anew.
        db.exec_driver_sql("PRAGMA busy_timeout = 0")

    def commit(self, db: sa.Connection) -> None:
        db.exec_driver_sql(f"PRAGMA busy_timeout = {self._COMMIT_MS}")
        db.commit()
        is_partly_outside, *_ = db.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)").one()
        if is_partly_outside:
            raise StorageError(
                "The sync is saved, but a reader in the middle of a query keeps part of it in the "
                "-wal file. Close the readers, and sync again before you copy the database."
            )

    def is_blocked(self, error: sa.exc.SQLAlchemyError) -> bool:
        return "database is locked" in str(getattr(error, "orig", ""))

    def blockers(self, db: sa.Connection, table: str) -> str:
        return "another program that is using it"


class Postgres:
    """Never waits long for a lock, since every later reader would wait behind the sync."""

    # The server converts to its own encoding. Without this, SQL_ASCII would give bytes for text.
    OPTIONS: dict[str, Any] = {"client_encoding": "utf8"}  # noqa: RUF012
    _LOCK_MS = 1500

    def prepare(self, url: sa.URL) -> None:
        pass

    def begin(self, db: sa.Connection) -> None:
        # Or a table of the same name, in a later schema of the path, would pass for this one's.
        db.exec_driver_sql("SELECT set_config('search_path', quote_ident(current_schema()), true)")
        db.exec_driver_sql(f"SET LOCAL lock_timeout = {self._LOCK_MS}")
        schema = sa.func.hashtext(sa.func.current_schema())
        if db.scalar(sa.select(sa.func.pg_try_advisory_xact_lock(_ADVISORY_LOCK, schema))) is False:
            raise InUseError(_BUSY)

    def commit(self, db: sa.Connection) -> None:
        db.commit()

    def is_blocked(self, error: sa.exc.SQLAlchemyError) -> bool:
        return state_of(error) in ("55P03", "40P01")  # A lock's timeout, and a deadlock.

    def blockers(self, db: sa.Connection, table: str) -> str:
        """The oldest transaction comes first. Its query is left out, since it may hold values."""
        sessions = [
            f"process {pid} ({', '.join(filter(None, about))})"
            for pid, *about in db.execute(sa.text(_BLOCKERS), {"table": table})
        ]
        return f"{some(sessions, 5) or 'a session that has since gone'} on the table {table}"


def state_of(error: sa.exc.SQLAlchemyError) -> str | None:
    """Return PostgreSQL's code for an error, from either driver."""
    original = getattr(error, "orig", None)
    return getattr(original, "sqlstate", None) or getattr(original, "pgcode", None)
