"""Where several processes keep one rate window: a SQLite file, or Redis. All of it blocks.

Each request holds a lease that runs out by itself, so a process that dies leaves nothing behind.
A store knows a server by its host and port, and holds no token. The file's format version is its
`user_version`.
"""

import os
import sqlite3
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from redcap_async.errors import InputError
from redcap_async.extras import needs_extra

_APPLICATION_ID, _VERSION = 0x5243524C, 1
_PATIENCE = 2.0
_TAKE = """
local clock = redis.call('TIME')
local now, limit = clock[1] + clock[2] / 1e6, tonumber(ARGV[3])
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now)
if ARGV[4] == '1' and redis.call('EXISTS', KEYS[2]) == 1 then return 'banned' end
local excess = redis.call('ZCARD', KEYS[1]) - limit
if limit > 0 and excess >= 0 then
    return tostring(redis.call('ZRANGE', KEYS[1], excess, excess, 'WITHSCORES')[2] - now)
end
redis.call('ZADD', KEYS[1], string.format('%.6f', now + ARGV[2]), ARGV[1])
redis.call('EXPIRE', KEYS[1], 120)
return '0'
"""


class StoreError(Exception):
    """Its text is safe to show."""


class Answer(NamedTuple):
    """A store's reply to a request for a lease. With the defaults, the lease is granted."""

    wait: float = 0.0
    is_banned: bool = False


class FileStore:
    """Keeps the leases of one machine's processes in a SQLite file."""

    def __init__(self, path: Path, server: str) -> None:
        self.name = f"The rate limit file {path}"
        self._path = path
        self._server = server

    def take(self, lease: str, seconds: float, limit: int | None, heed_ban: bool) -> Answer:
        """Grant or renew a lease, or say how long to wait."""
        with self._transaction() as (db, now):
            ends = db.execute(
                "SELECT name, until FROM leases WHERE server = ? ORDER BY until", [self._server]
            ).fetchall()
            requests = [until for name, until in ends if name != "ban"]
            if heed_ban and len(requests) < len(ends):
                return Answer(is_banned=True)
            if limit and len(requests) >= limit:
                return Answer(requests[len(requests) - limit] - now)
            db.execute(
                "REPLACE INTO leases VALUES (?, ?, ?, ?)", [self._server, lease, now, now + seconds]
            )
            return Answer()

    def set_ban(self, seconds: float) -> None:
        """0 lifts it."""
        self.take("ban", seconds, None, False)

    def close(self) -> None:
        """No connection is kept, since one must not cross a fork."""

    @contextmanager
    def _transaction(self) -> Iterator[tuple[sqlite3.Connection, float]]:
        try:
            if not self._path.exists():
                self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                self._path.touch(0o600)
            with closing(sqlite3.connect(self._path, _PATIENCE, isolation_level=None)) as db:
                db.execute("PRAGMA synchronous = OFF")  # a minute's counts need not outlive power
                db.execute("BEGIN IMMEDIATE")
                _prepare(db)
                now = time.time()
                # Where the clock was put back, a lease starts again from now.
                db.execute(
                    "UPDATE leases SET until = until - since + ?1, since = ?1 WHERE since > ?1",
                    [now],
                )
                db.execute("DELETE FROM leases WHERE until <= ?", [now])
                yield db, now
                db.execute("COMMIT")
        except (OSError, sqlite3.Error) as error:
            raise StoreError(getattr(error, "strerror", None) or str(error)) from None


def _prepare(db: sqlite3.Connection) -> None:
    marks = [
        db.execute(f"PRAGMA {name}").fetchone()[0] for name in ("application_id", "user_version")
    ]
    if marks == [_APPLICATION_ID, _VERSION]:
        return
    if any(marks) or db.execute("SELECT 1 FROM sqlite_master").fetchone():
        raise StoreError("it is another kind of database, and was left alone")
    db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
    db.execute(f"PRAGMA user_version = {_VERSION}")
    db.execute("CREATE TABLE leases (server, name, since, until, PRIMARY KEY (server, name))")


class RedisStore:
    """Keeps the leases of any number of machines in Redis, by Redis's own clock."""

    name = "The rate limit's Redis"

    def __init__(self, url: str, server: str) -> None:
        with needs_extra("redis"):
            import redis
            from redis.backoff import NoBackoff
            from redis.retry import Retry
        try:
            self._client = redis.Redis.from_url(
                url,
                socket_timeout=_PATIENCE,
                socket_connect_timeout=_PATIENCE,
                retry=Retry(NoBackoff(), 0),
            )
        except ValueError:  # its text may quote the password
            raise InputError("rate_limit_store is not a URL like redis://host:6379/0.") from None
        self._take = self._client.register_script(_TAKE)
        self._keys = [f"redcap-async:{_VERSION}:{{{server}}}:{key}" for key in ("leases", "ban")]

    def take(self, lease: str, seconds: float, limit: int | None, heed_ban: bool) -> Answer:
        with _redis_errors():
            answer: Any = self._take(self._keys, [lease, seconds, limit or 0, int(heed_ban)])
        return Answer(is_banned=True) if answer in (b"banned", "banned") else Answer(float(answer))

    def set_ban(self, seconds: float) -> None:
        with _redis_errors():
            if seconds:
                self._client.set(self._keys[1], 1, ex=int(seconds))
            else:
                self._client.delete(self._keys[1])

    def close(self) -> None:
        self._client.close()


@contextmanager
def _redis_errors() -> Iterator[None]:
    import redis

    try:
        yield
    except (redis.RedisError, OSError, TypeError) as error:  # TypeError: an option in the URL
        raise StoreError(type(error).__name__) from None


Store = FileStore | RedisStore


def stores_for(place: str | os.PathLike[str], server: str) -> list[Store]:
    """The one that was asked for, and then any that stands in for it."""
    if isinstance(place, str) and place.lower().startswith(("redis://", "rediss://", "unix://")):
        return [RedisStore(place, server), FileStore(default_file(), server)]
    if not isinstance(place, str | os.PathLike) or "://" in str(place) or not str(place).strip():
        raise InputError("rate_limit_store must be a file's path or a redis:// URL.")
    return [FileStore(Path(os.path.expanduser(place)).absolute(), server)]


def default_file() -> Path:
    variable, usual = {
        "win32": ("LOCALAPPDATA", "~/AppData/Local"),
        "darwin": ("XDG_CACHE_HOME", "~/Library/Caches"),
    }.get(sys.platform, ("XDG_CACHE_HOME", "~/.cache"))
    folder = os.environ.get(variable) or os.path.expanduser(usual)
    return Path(folder, "redcap-async", "rate-limit.sqlite")
