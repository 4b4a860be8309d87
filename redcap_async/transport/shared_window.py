"""One session's part in a rate window that several processes keep in a store."""

import os
import secrets
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import Context
from functools import partial

import anyio

from redcap_async.errors import warn
from redcap_async.transport.host import BAN_MEMORY, WINDOW
from redcap_async.transport.rate_stores import Answer, Ask, Store, StoreError
from redcap_async.transport.tasks import Task, Tasks, in_thread

# If its process is killed, a request still reaches the server a moment after it left.
_MARGIN = 0.5
# A store is looked at this often, while it is down or should hold a lease of ours.
_BEAT = 1.0
# A store that has lost its leases is not asked for this long, so that all can enter theirs again.
_REFILL = 1.5 * _BEAT
_RECENT_LEASES = 32
_PROCESS = secrets.token_hex(4)


def new_lease(*, is_paced: bool) -> str:
    """Make a lease's name. That of a paced request begins with a name for its process."""
    own = secrets.token_hex(8)
    return f"{_PROCESS}{os.getpid()}/{own}" if is_paced else own


def processes_pacing(names: Sequence[str]) -> int:
    """Count the processes behind the latest paced requests. The names are in order of time."""
    processes = [name.partition("/")[0] for name in names if "/" in name]
    return len(set(processes[-_RECENT_LEASES:]))


class SharedWindow:
    """Owns a session's leases of the last minute, and knows which of its stores work.

    A store may go away, or come back empty. Within a beat of its return, it holds every one of
    those leases again.
    """

    def __init__(self, stores: Sequence[Store], tasks: Tasks) -> None:
        """The first store is the one that was asked for, and any others stand in for it."""
        self.heeds_ban = True
        self._stores = stores
        self._tasks = tasks
        self._down: set[Store] = set()
        self._in_flight: set[str] = set()
        self._ended: dict[str, float] = {}
        """When each lease runs out, the latest last."""
        self._refilled_at = 0.0
        self._keeper: Task | None = None

    @property
    def is_whole(self) -> bool:
        """Whether the store that was asked for works."""
        return self._stores[0] not in self._down

    async def take(self, lease: str, limit: int | None, *, lists: bool) -> Answer:
        """Ask the first store that works. With none, the process's own window has to do."""
        if (wait := self._refilled_at - time.monotonic()) > 0:
            return Answer(wait)
        answer = Answer()
        if store := self._store():
            witness = self._witness() if self.is_whole else ""
            ask = Ask(lease, WINDOW + _MARGIN, limit, self.heeds_ban, witness, lists)
            try:
                answer = await in_thread(store.take, ask)
                if answer.is_lost:
                    await self._refill(store)
                    return Answer(_REFILL)
            except StoreError as error:
                self._fall_back(store, error)
                return Answer(1e-3)  # The next store has another limit.
        if answer.is_granted:
            self._in_flight.add(lease)
            self._start_keeping()
        return answer

    async def end(self, lease: str) -> None:
        """The reply has begun, so the request counts for one more window."""
        self._in_flight.discard(lease)
        self._ended[lease] = time.monotonic() + WINDOW
        if store := self._store():
            await _quietly(partial(store.enter, {lease: WINDOW}))

    async def share_ban(self, *, is_banned: bool) -> None:
        if store := self._store():
            await _quietly(partial(store.set_ban, BAN_MEMORY * is_banned))

    def close(self) -> None:
        for store in self._stores:
            store.close()

    def _store(self) -> Store | None:
        return next((store for store in self._stores if store not in self._down), None)

    def _witness(self) -> str:
        """Return a lease that the store must hold unless it has lost its contents, if any."""
        lease = next(reversed(self._ended), "")
        return lease if lease and self._ended[lease] > time.monotonic() + _BEAT else ""

    def _leases(self) -> dict[str, float]:
        """Return the seconds that each lease has left, and forget those that have run out."""
        now = time.monotonic()
        self._ended = {lease: end for lease, end in self._ended.items() if end > now}
        ended = {lease: end - now for lease, end in self._ended.items()}
        return ended | dict.fromkeys(self._in_flight, WINDOW + _MARGIN)

    def _start_keeping(self) -> None:
        if not self._keeper or self._keeper.done.is_set():
            self._keeper = self._tasks.start(self._keep, Context())

    async def _keep(self) -> None:
        while self._down or self._in_flight or self._ended:
            with anyio.move_on_after(_BEAT):
                await anyio.sleep_forever()
            # Only a request warns of a store that fails, since it has a caller to tell.
            for store in self._stores:
                with suppress(StoreError):
                    await self._look_after(store)
                    self._down.discard(store)
                    break

    async def _look_after(self, store: Store) -> None:
        # A long upload reaches REDCap only at its end, so leases in flight are renewed.
        leases = self._leases()
        if store is not self._stores[0]:
            await in_thread(store.enter, {name: leases[name] for name in self._in_flight})
            return
        few = {name: leases[name] for name in (*self._in_flight, self._witness()) if name}
        if await in_thread(store.enter, few) or store in self._down:
            await self._refill(store)

    async def _refill(self, store: Store) -> None:
        await in_thread(store.enter, self._leases())
        self._refilled_at = time.monotonic() + _REFILL

    def _fall_back(self, store: Store, error: StoreError) -> None:
        is_news = store not in self._down
        self._down.add(store)
        self._start_keeping()
        if is_news:
            who = "this process keeps to" if store is self._stores[-1] else "this machine shares"
            warn(
                f"{store.name} cannot be used ({error}). Until it can, {who} a quarter of "
                "requests_per_minute. Check rate_limit_store."
            )


async def _quietly(work: Callable[[], object]) -> None:
    """The next request will notice a store that is down."""
    with anyio.CancelScope(shield=True), suppress(StoreError):
        await in_thread(work)
