"""One transaction on the user's database, which no other sync may share."""

import os
import threading
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, asynccontextmanager, suppress
from pathlib import Path
from typing import TypeVar

import anyio

from redcap_async.arguments import StrPath
from redcap_async.errors import InputError, StorageError, storage_errors
from redcap_async.extras import needs_extra
from redcap_async.transport.address import is_address
from redcap_async.transport.tasks import in_thread

with needs_extra("sql"):
    import sqlalchemy as sa

T = TypeVar("T")
_BUSY = "Another sync, or another program, is writing to this database. Wait for it to end."
_ADVISORY_LOCK = 0x52435359
# Long enough for a reader to finish a query, and short enough to refuse a second run promptly.
_SQLITE_PATIENCE = 1.0


class Database:
    """Owns one connection and its transaction.

    Work runs in a thread, one piece at a time, and its errors quote neither a value nor the
    password.
    """

    def __init__(self, url: sa.URL) -> None:
        self._url = url
        self._stack = ExitStack()
        self._lock = threading.Lock()  # a cancelled caller does not wait for its thread
        self._is_closed = False

    async def run(self, work: Callable[[sa.Connection], T]) -> T:
        return await in_thread(self._guarded, lambda: work(self._connection))

    def _guarded(self, work: Callable[[], T]) -> T:
        with self._lock:
            if self._is_closed:
                raise InputError("The sync has ended.")
            try:
                return work()
            except sa.exc.SQLAlchemyError as error:
                failure = self._explained(error)
            raise failure  # outside the handler: the original may quote values

    def _open(self) -> None:
        is_sqlite = self._url.get_backend_name() == "sqlite"
        options = {"timeout": _SQLITE_PATIENCE, "check_same_thread": False} if is_sqlite else {}
        with needs_extra("postgres"):
            engine = sa.create_engine(
                self._url, hide_parameters=True, poolclass=sa.NullPool, connect_args=options
            )
        if is_sqlite and not (path := Path(str(self._url.database))).exists():
            with storage_errors(path):
                path.touch(0o600)
        self._connection = db = self._stack.enter_context(engine.connect())
        if is_sqlite:
            db.exec_driver_sql("PRAGMA journal_mode = WAL")  # so that readers go on meanwhile
            db.exec_driver_sql("BEGIN IMMEDIATE")  # the driver would leave DDL outside
            return
        # Or a table of the same name, in a later schema of the path, would pass for this one's.
        db.exec_driver_sql("SELECT set_config('search_path', quote_ident(current_schema()), true)")
        lock = sa.func.pg_try_advisory_xact_lock(
            _ADVISORY_LOCK, sa.func.hashtext(sa.func.current_schema())
        )
        if db.scalar(sa.select(lock)) is False:
            raise InputError(_BUSY)

    def _close(self) -> None:
        with self._lock, suppress(sa.exc.SQLAlchemyError):
            self._is_closed = True
            self._stack.close()

    def _explained(self, error: Exception) -> Exception:
        # Only the driver's first line, since its details quote rows.
        text = str(getattr(error, "orig", None) or type(error).__name__).partition("\n")[0]
        for secret in filter(None, (self._url.password, self._url.query.get("password"))):
            text = text.replace(str(secret), "[secret]")
        if "database is locked" in text:
            return InputError(_BUSY)
        cure = "Check its address, its room and your rights in it."
        if "view" in text or "depend" in text:
            cure = "Drop the view that uses the changed field, sync, and create it again."
        return StorageError(f"The database could not be written, and is as it was: {text}. {cure}")


@asynccontextmanager
async def transaction(place: StrPath) -> AsyncIterator[Database]:
    """Commits if the block ends well."""
    database = Database(_url_of(place))
    try:
        await in_thread(database._guarded, database._open)
        yield database
        await database.run(sa.Connection.commit)
    finally:
        with anyio.CancelScope(shield=True):
            await in_thread(database._close)


def _url_of(place: StrPath | sa.URL) -> sa.URL:
    if isinstance(place, os.PathLike) or (isinstance(place, str) and "://" not in place):
        url = sa.URL.create("sqlite", database=os.fspath(place))
        if is_address(place) or ("@" in str(place) and ":" in str(place)[2:]):
            url = sa.URL.create("")  # a mistyped URL must not become a file's name
    else:
        try:
            url = sa.make_url(place)
        except (sa.exc.ArgumentError, ValueError):  # its text quotes the password
            url = sa.URL.create("")
    if "@" in (url.host or ""):  # the driver would quote the rest of the password as a host
        raise InputError("The database's URL has more than one @. In a password, write it as %40.")
    if url.drivername in ("postgres", "postgresql"):
        url = url.set(drivername="postgresql+psycopg")
    is_file = url.drivername in ("sqlite", "sqlite+pysqlite") and url.database not in (
        None,
        "",
        ":memory:",
    )
    if not is_file and url.drivername not in ("postgresql+psycopg", "postgresql+psycopg2"):
        raise InputError(
            "The database must be a SQLite file's path, or a URL like "
            "postgresql://user:password@host/name."
        )
    return url
