"""One session's leave to send: the process's window, and any store that it shares with others."""

import secrets
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import anyio
from anyio import to_thread

from redcap_async.errors import BannedError, warn
from redcap_async.transport.host import BAN_MEMORY, WINDOW, RateWindow
from redcap_async.transport.rate_stores import Answer, Store, StoreError
from redcap_async.transport.tasks import Task, Tasks

# If its process is killed, a request still reaches the server a moment after it left.
_MARGIN = 0.5
_SECOND_CHANCE = 30.0
_BANNED = (
    "The server has banned this IP address, as another process found. Ask the REDCap administrator "
    "to lift the ban. `redcap-async check` shows when that is done, and lets all processes go on."
)


@dataclass(frozen=True)
class Permit:
    """Leave to send one request, with its lease if a store granted it."""

    lease: str = ""
    store: Store | None = None
    renewal: Task | None = None


class RateLimit:
    """Grants one session's permits, so that no 60 seconds hold more requests than the limit.

    It asks the process's window first, and then the first of its stores that works.
    """

    def __init__(
        self, window: RateWindow, limit: int | None, stores: Sequence[Store], tasks: Tasks
    ) -> None:
        self.heeds_stored_ban = True
        self._window = window
        self._limit = limit
        self._stores = stores
        self._tasks = tasks
        self._down_until: dict[Store, float] = {}
        self._bulk_starts: deque[float] = deque()
        self.is_bulk_waiting = False

    async def try_start(self, *, bulk: bool) -> Permit | float:
        """A permit, which must be ended, or the seconds to wait before asking again."""
        store = self._store()
        limit = self._share(bulk=bulk, of_whole=not self._stores or store is self._stores[0])
        if wait := self._window.try_start(limit):
            return wait
        lease, answer = secrets.token_hex(8) if store else "", Answer(WINDOW)
        try:
            answer = await self._take(store, lease, limit) if store else Answer()
        except StoreError as error:
            assert store
            self._fall_back(store, error)
            return 1e-3
        finally:
            if answer != Answer():
                self._window.take_back()
        if answer.is_banned:
            raise BannedError(_BANNED, status=403)
        if answer.wait:
            return answer.wait
        if bulk and self._limit:
            self._bulk_starts.append(time.monotonic())
        if not store:
            return Permit()
        self._down_until.pop(store, None)
        return Permit(lease, store, self._tasks.start(partial(self._renew, store, lease)))

    async def end(self, permit: Permit) -> None:
        """The reply has begun, so the request counts for one more window."""
        self._window.end()
        if permit.store and permit.renewal:
            await permit.renewal.stop()
            await _quietly(partial(permit.store.take, permit.lease, WINDOW, None, False))

    async def share_ban(self, *, is_banned: bool) -> None:
        if store := self._store():
            await _quietly(partial(store.set_ban, BAN_MEMORY * is_banned))

    def close(self) -> None:
        for store in self._stores:
            store.close()

    def _share(self, *, bulk: bool, of_whole: bool) -> int | None:
        """Bulk work leaves a tenth of the window free, and is never left with less than a tenth."""
        if self._limit is None:
            return None
        limit = self._limit if of_whole else max(1, self._limit // 4)
        while self._bulk_starts and self._bulk_starts[0] <= time.monotonic() - WINDOW:
            self._bulk_starts.popleft()
        is_starved = len(self._bulk_starts) < max(1, limit // 10)
        if bulk:
            return limit if is_starved else limit - limit // 10
        return max(1, limit - 1) if is_starved and self.is_bulk_waiting else limit

    def _store(self) -> Store | None:
        return next(
            (s for s in self._stores if self._down_until.get(s, 0) <= time.monotonic()), None
        )

    async def _take(self, store: Store, lease: str, limit: int | None) -> Answer:
        seconds = WINDOW + _MARGIN
        return await to_thread.run_sync(store.take, lease, seconds, limit, self.heeds_stored_ban)

    async def _renew(self, store: Store, lease: str) -> None:
        """A long upload reaches REDCap only at its end."""
        while True:
            with anyio.move_on_after(WINDOW / 3):
                await anyio.Event().wait()
            await _quietly(partial(store.take, lease, WINDOW + _MARGIN, None, False))

    def _fall_back(self, store: Store, error: StoreError) -> None:
        is_news = store not in self._down_until
        self._down_until[store] = time.monotonic() + _SECOND_CHANCE
        if is_news:
            who = "this process keeps to" if store is self._stores[-1] else "this machine shares"
            warn(
                f"{store.name} cannot be used ({error}). Until it can, {who} a quarter of "
                "requests_per_minute. Check rate_limit_store."
            )


async def _quietly(work: Callable[[], object]) -> None:
    """The next request will notice a store that is down."""
    with anyio.CancelScope(shield=True), suppress(StoreError):
        await to_thread.run_sync(work)
