"""What the whole process knows of one host: its recent requests, and any ban."""

import copy
import threading
import time
import weakref
from collections import deque

import httpx

from redcap_async.errors import BannedError

WINDOW = 60.0
# Only an administrator lifts a ban, but a long-lived service must find out when one has.
BAN_MEMORY = 600.0
# After a quiet spell, so many paced requests may follow the first without a gap.
_LEEWAY = 2
# A longer gap would outlast its reason, such as a store that was away for a moment.
_LONGEST_GAP = 5.0


class RateWindow:
    """A sliding window that is safe across threads and event loops.

    A request counts from when it is sent until a window after its reply begins. It reached
    the server somewhere in between, so no delay on the way can crowd the server's own window.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._in_flight = 0
        self._ended: deque[float] = deque()
        self._paced_until = self._gap = 0.0

    @property
    def is_paced(self) -> bool:
        """Whether paced calls are about, and are being held to a gap."""
        return time.monotonic() < self._paced_until + (_LEEWAY + 1) * self._gap

    def pace_left(self) -> float:
        """Return the seconds until the next paced request may leave."""
        return max(0.0, self._paced_until - time.monotonic())

    def set_pace(self, gap: float) -> None:
        """A paced request has left, and the next should follow after `gap`."""
        with self._lock:
            self._gap = gap = min(gap, _LONGEST_GAP)
            self._paced_until = max(self._paced_until, time.monotonic() - _LEEWAY * gap) + gap

    def seconds_left(self) -> list[float]:
        """Return how long each request will still count, the least first."""
        with self._lock:
            start = time.monotonic() - WINDOW
            return [end - start for end in self._ended if end > start] + [WINDOW] * self._in_flight

    def try_start(self, limit: int | None) -> float:
        """Count a request and return 0, or return the seconds to wait before asking again."""
        with self._lock:
            now = time.monotonic()
            while self._ended and self._ended[0] <= now - WINDOW:
                self._ended.popleft()
            excess = -1 if limit is None else self._in_flight + len(self._ended) - limit
            if excess < 0:
                self._in_flight += 1
                return 0.0
            return self._ended[excess] + WINDOW - now if excess < len(self._ended) else WINDOW

    def take_back(self) -> None:
        """The request that was just counted will not be sent."""
        with self._lock:
            self._in_flight -= 1

    def end(self) -> None:
        with self._lock:
            self._in_flight -= 1
            self._ended.append(time.monotonic())


class Host:
    """Owns one host's rate windows and its ban, for all sessions of the process."""

    def __init__(self) -> None:
        self.requests = RateWindow()
        self.logins = RateWindow()
        self._sessions: weakref.WeakSet[object] = weakref.WeakSet()
        self._ban: tuple[float, BannedError] | None = None

    def join(self, session: object) -> None:
        if not self._sessions:
            self._ban = None  # a fresh start may try once
        self._sessions.add(session)

    def leave(self, session: object) -> None:
        self._sessions.discard(session)

    def ban(self, error: BannedError) -> None:
        self._ban = time.monotonic() + BAN_MEMORY, copy.copy(error)

    def check_ban(self) -> None:
        if (ban := self._ban) and time.monotonic() < ban[0]:
            raise copy.copy(ban[1])


_hosts: dict[tuple[str, int | None], Host] = {}


def host_of(url: httpx.URL) -> Host:
    return _hosts.setdefault((url.host, url.port), Host())
