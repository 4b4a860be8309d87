"""The bound on requests in flight."""

import time
from collections import deque

import anyio

from redcap_async.transport.request import Urgency

# So many short calls in a row may pass bulk work that waits.
_MOST_PASSES = 8
# For so many seconds after a short call, bulk work leaves a slot free for the next.
_RESERVED_FOR = 30.0


class Slots:
    """A fair semaphore that lets short calls pass bulk work, and narrows for a busy server.

    While short calls are about, bulk work takes all slots but one, unless there is only one.
    """

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.in_use = self._bulk_in_use = 0
        self._width = limit
        self._successes = self._passes = 0
        self._paused_until = self._reserved_until = 0.0
        self._short: deque[anyio.Event] = deque()
        self._bulk: deque[anyio.Event] = deque()

    @property
    def room(self) -> int:
        return max(0, self._width - self.in_use)

    async def acquire(self, urgency: Urgency) -> None:
        is_bulk = urgency is Urgency.BULK
        if urgency is Urgency.MERGING or (not is_bulk and self._is_bulk_under_way()):
            self._reserved_until = time.monotonic() + _RESERVED_FOR
        queue = self._bulk if is_bulk else self._short
        if self.room and not queue and (not is_bulk or self._has_room_for_bulk()):
            self._count(1, is_bulk=is_bulk)
            return
        queue.append(granted := anyio.Event())
        try:
            await granted.wait()
        except BaseException:
            if granted.is_set():
                self.release(urgency)
            else:
                queue.remove(granted)
            raise

    def release(self, urgency: Urgency) -> None:
        self._count(-1, is_bulk=urgency is Urgency.BULK)
        self._grant()

    def pause_left(self) -> float:
        return max(0.0, self._paused_until - time.monotonic())

    def slow_down(self, pause: float) -> None:
        self._width = max(1, self._width // 2)
        self._successes = 0
        self._paused_until = max(self._paused_until, time.monotonic() + pause)

    def recover(self) -> None:
        """Each full round of successes wins back one slot."""
        self._successes += 1
        if self._width < self.limit and self._successes > self._width:
            self._width += 1
            self._successes = 0
            self._grant()

    def _count(self, change: int, *, is_bulk: bool) -> None:
        self.in_use += change
        if is_bulk:
            self._bulk_in_use += change

    def _is_bulk_under_way(self) -> bool:
        """One bulk request is not enough to tell.

        It may be a job's list of ids, and the short call that same job's reading of the design.
        """
        return self._bulk_in_use > 1

    def _has_room_for_bulk(self) -> bool:
        is_reserved = time.monotonic() < self._reserved_until
        return not is_reserved or self._bulk_in_use < max(1, self._width - 1)

    def _grant(self) -> None:
        while self.room:
            bulk_could_go = bool(self._bulk) and self._has_room_for_bulk()
            is_bulk = bulk_could_go and (not self._short or self._passes >= _MOST_PASSES)
            if not (is_bulk or self._short):
                return
            self._passes = self._passes + 1 if bulk_could_go and not is_bulk else 0
            self._count(1, is_bulk=is_bulk)
            (self._bulk if is_bulk else self._short).popleft().set()
