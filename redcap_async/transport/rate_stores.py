"""Where several processes keep one rate window: a SQLite file, or Redis. All of it blocks.

Each request holds a lease that runs out by itself, so a process that dies leaves nothing behind.
A store knows a server by its host and port, and holds no token. The file's format version is its
`user_version`.
"""

import os
import sqlite3
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from redcap_async.errors import InputError
from redcap_async.extras import needs_extra
from redcap_async.transport.address import is_address

_APPLICATION_ID, _VERSION = 0x5243524C, 1
_PATIENCE = 2.0
_NOW = """
local clock = redis.call('TIME')
local now = clock[1] + clock[2] / 1e6
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now)
"""
_TAKE = """
local limit = tonumber(ARGV[3])
if ARGV[4] == '1' and redis.call('EXISTS', KEYS[2]) == 1 then return {'banned'} end
if ARGV[5] ~= '' and not redis.call('ZSCORE', KEYS[1], ARGV[5]) then return {'lost'} end
local count = redis.call('ZCARD', KEYS[1])
if limit > 0 and count >= limit then
    local oldest = redis.call('ZRANGE', KEYS[1], count - limit, count - limit, 'WITHSCORES')
    return {'full', tostring(oldest[2] - now)}
end
redis.call('ZADD', KEYS[1], string.format('%.6f', now + ARGV[2]), ARGV[1])
redis.call('EXPIRE', KEYS[1], 120)
local lists = ARGV[6] == '1' and 2 * (count + 1) > limit
local leases = lists and redis.call('ZRANGE', KEYS[1], 0, -1, 'WITHSCORES') or {}
return {'granted', string.format('%.6f', now), leases}
"""
_ENTER = """
local added = 0
for i = 1, #ARGV, 2 do
    added = added + redis.call('ZADD', KEYS[1], string.format('%.6f', now + ARGV[i + 1]), ARGV[i])
end
redis.call('EXPIRE', KEYS[1], 120)
return added
"""


class StoreError(Exception):
    """Its text is safe to show."""


class Ask(NamedTuple):
    """A request for a lease."""

    lease: str
    seconds: float
    limit: int | None
    heeds_ban: bool = True
    witness: str = ""
    """A lease that the store must have, unless it has lost its contents."""
    lists: bool = False
    """Whether the answer should list the leases, if they fill more than half of the limit."""


class Answer(NamedTuple):
    """A store's reply to an `Ask`. With the defaults, the lease is granted."""

    wait: float = 0.0
    is_banned: bool = False
    is_lost: bool = False
    """Whether the witness is missing."""
    leases: dict[str, float] | None = None
    """The seconds that each has left, the least first."""

    @property
    def is_granted(self) -> bool:
        return not (self.wait or self.is_banned or self.is_lost)


class FileStore:
    """Keeps the leases of one machine's processes in a SQLite file."""

    def __init__(self, path: Path, server: str) -> None:
        self.name = f"The rate limit file {path}"
        self._path = path
        self._server = server

    def take(self, ask: Ask) -> Answer:
        """Grant a lease, or say why not."""
        with self._transaction() as (db, now):
            leases = self._leases(db, now)
            if leases.pop("ban", None) and ask.heeds_ban:
                return Answer(is_banned=True)
            if ask.witness and ask.witness not in leases:
                return Answer(is_lost=True)
            if ask.limit and len(leases) >= ask.limit:
                return Answer(list(leases.values())[len(leases) - ask.limit])
            self._write(db, now, {ask.lease: ask.seconds})
            return Answer(leases=leases | {ask.lease: ask.seconds})

    def enter(self, leases: Mapping[str, float]) -> int:
        """Keep these leases for so many seconds, whatever the limit. Return how many were new."""
        with self._transaction() as (db, now):
            new = leases.keys() - self._leases(db, now).keys()
            self._write(db, now, leases)
            return len(new)

    def set_ban(self, seconds: float) -> None:
        """0 lifts it."""
        self.enter({"ban": seconds})

    def _leases(self, db: sqlite3.Connection, now: float) -> dict[str, float]:
        query = "SELECT name, until - ? FROM leases WHERE server = ? ORDER BY until"
        return dict(db.execute(query, [now, self._server]))

    def _write(self, db: sqlite3.Connection, now: float, leases: Mapping[str, float]) -> None:
        rows = [(self._server, name, now, now + seconds) for name, seconds in leases.items()]
        db.executemany("REPLACE INTO leases VALUES (?, ?, ?, ?)", rows)

    def close(self) -> None:
        """No connection is kept, since one must not cross a fork."""

    @contextmanager
    def _transaction(self) -> Iterator[tuple[sqlite3.Connection, float]]:
        try:
            if not self._path.exists():
                self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                self._path.touch(0o600)
            with closing(
                sqlite3.connect(self._path, timeout=_PATIENCE, isolation_level=None)
            ) as db:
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
                decode_responses=True,
            )
        except ValueError:  # its text may quote the password
            raise InputError("rate_limit_store is not a URL like redis://host:6379/0.") from None
        self._take = self._client.register_script(_NOW + _TAKE)
        self._enter = self._client.register_script(_NOW + _ENTER)
        self._keys = [f"redcap-async:{_VERSION}:{{{server}}}:{key}" for key in ("leases", "ban")]

    def take(self, ask: Ask) -> Answer:
        limit, heeds_ban, lists = ask.limit or 0, int(ask.heeds_ban), int(ask.lists)
        arguments: list[Any] = [ask.lease, ask.seconds, limit, heeds_ban, ask.witness, lists]
        with _redis_errors():
            answer: Any = self._take(self._keys, arguments)
        match answer:
            case ["granted", now, listed]:
                ends = zip(listed[::2], listed[1::2], strict=True)
                return Answer(leases={name: float(end) - float(now) for name, end in ends})
            case ["full", wait]:
                return Answer(float(wait))
        return Answer(is_banned=answer == ["banned"], is_lost=answer == ["lost"])

    def enter(self, leases: Mapping[str, float]) -> int:
        with _redis_errors():
            added: Any = self._enter(self._keys, [part for pair in leases.items() for part in pair])
        return int(added)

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
    if not isinstance(place, str | os.PathLike) or is_address(place) or not str(place).strip():
        raise InputError("rate_limit_store must be a file's path, or a URL like redis://host:6379.")
    return [FileStore(Path(os.path.expanduser(place)).absolute(), server)]


def default_file() -> Path:
    variable, usual = {
        "win32": ("LOCALAPPDATA", "~/AppData/Local"),
        "darwin": ("XDG_CACHE_HOME", "~/Library/Caches"),
    }.get(sys.platform, ("XDG_CACHE_HOME", "~/.cache"))
    folder = os.environ.get(variable) or os.path.expanduser(usual)
    return Path(folder, "redcap-async", "rate-limit.sqlite")
