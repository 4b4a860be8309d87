"""One transaction on the user's database, which no other sync may share."""

import os
import re
import threading
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import ExitStack, asynccontextmanager, suppress
from typing import TypeVar

import anyio

from redcap_async.arguments import StrPath
from redcap_async.errors import InputError, StorageError
from redcap_async.extras import needs_extra
from redcap_async.mirror.database.engines import Postgres, Sqlite, state_of
from redcap_async.transport.address import is_address
from redcap_async.transport.tasks import in_thread

with needs_extra("sql"):
    import sqlalchemy as sa

T = TypeVar("T")
_TRIES, _PAUSE = 3, 1.0


class _BlockedError(StorageError):
    """Another session holds a lock that the sync needs."""

    table = ""


class Database:
    """Owns one connection and its transaction.

    Work runs in a thread, one piece at a time, and its errors quote neither a value nor the
    password.
    """

    def __init__(self, url: sa.URL) -> None:
        self._url = url
        self._engine = Sqlite() if url.get_backend_name() == "sqlite" else Postgres()
        self._stack = ExitStack()
        self._lock = threading.Lock()  # a cancelled caller does not wait for its thread
        self._is_closed = False

    async def run(self, work: Callable[[sa.Connection], T]) -> T:
        return await in_thread(self._guarded, lambda: work(self._connection))

    async def patiently(self, write: Callable[[], Awaitable[T]]) -> T:
        """While a lock is in the way, undo what `write` did, let the readers by, and try again."""
        for tries_left in reversed(range(_TRIES)):
            savepoint = await self.run(sa.Connection.begin_nested)
            try:
                return await write()
            except _BlockedError as error:
                table = error.table
                await in_thread(self._guarded, savepoint.rollback)
            await anyio.sleep(_PAUSE if tries_left else 0)
        raise _blocked_by(await self.run(lambda db: self._engine.blockers(db, table)))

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
        options = self._engine.OPTIONS
        with needs_extra("postgres"):
            engine = sa.create_engine(
                self._url, hide_parameters=True, poolclass=sa.NullPool, connect_args=options
            )
        self._engine.prepare(self._url)
        self._connection = self._stack.enter_context(engine.connect())
        self._engine.begin(self._connection)

    def _close(self) -> None:
        with self._lock, suppress(sa.exc.SQLAlchemyError):
            self._is_closed = True
            self._stack.close()

    def _explained(self, error: sa.exc.SQLAlchemyError) -> Exception:
        if self._engine.is_blocked(error):
            blocked = _blocked_by("another program that is using it")
            named = re.search(
                r'(?:TABLE|FROM|INTO|UPDATE) "?(\w+)', getattr(error, "statement", None) or ""
            )
            blocked.table = named[1] if named else ""
            return blocked
        # Only the driver's first line, since its details quote rows.
        text = str(getattr(error, "orig", None) or type(error).__name__).partition("\n")[0]
        for secret in filter(None, (self._url.password, self._url.query.get("password"))):
            text = text.replace(str(secret), "[secret]")
        cure = "Check its address, its room and your rights in it."
        if state_of(error) == "2BP01":  # These details name objects, and quote no row.
            text += f" ({getattr(error, 'orig', error).diag.message_detail})"  # type: ignore[union-attr]
        if any(sign in text for sign in ("view", "depend", "no such column")):
            cure = (
                "Drop your view, key or trigger that uses what changed, sync, and create it again."
            )
        if state_of(error) == "22P05" or "conversion between UTF8" in text:
            text = "its encoding lacks a character that the project has"
            cure = "Sync to a database that was created with ENCODING 'UTF8'."
        return StorageError(f"The database could not be written, and is as it was: {text}. {cure}")


def _blocked_by(blocker: str) -> _BlockedError:
    return _BlockedError(
        f"The database is as it was, because the sync could not get past {blocker}. End that "
        "transaction, and sync again. A dashboard should read with autocommit, and fetch every row."
    )


@asynccontextmanager
async def transaction(place: StrPath) -> AsyncIterator[Database]:
    """Commits if the block ends well."""
    database = Database(_url_of(place))
    try:
        await in_thread(database._guarded, database._open)
        yield database
        await database.run(database._engine.commit)
    except _BlockedError as error:
        raise StorageError(str(error)) from None  # Users are shown only public classes.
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
