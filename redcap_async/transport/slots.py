"""The bound on requests in flight."""

import time
from collections import deque

import anyio

# So many short calls in a row may pass bulk work that waits.
_MOST_PASSES = 8


class Slots:
    """A fair semaphore that lets short calls pass bulk work, and narrows for a busy server."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.in_use = 0
        self._width = limit
        self._successes = self._passes = 0
        self._paused_until = 0.0
        self._short: deque[anyio.Event] = deque()
        self._bulk: deque[anyio.Event] = deque()

    @property
    def room(self) -> int:
        return max(0, self._width - self.in_use)

    async def acquire(self, *, bulk: bool) -> None:
        if self.room:
            self.in_use += 1
            return
        queue, granted = self._bulk if bulk else self._short, anyio.Event()
        queue.append(granted)
        try:
            await granted.wait()
        except BaseException:
            if granted.is_set():
                self.release()
            else:
                queue.remove(granted)
            raise

    def release(self) -> None:
        self.in_use -= 1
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

    def _grant(self) -> None:
        while self.room and (queue := self._short or self._bulk):
            if self._bulk and self._passes >= _MOST_PASSES:
                queue = self._bulk
            self._passes = self._passes + 1 if self._bulk and queue is self._short else 0
            self.in_use += 1
            queue.popleft().set()
