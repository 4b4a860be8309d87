"""One session's leave to send: the process's window, and any store that it shares with others."""

import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

from redcap_async.errors import BannedError
from redcap_async.transport.host import WINDOW, RateWindow
from redcap_async.transport.rate_stores import Answer
from redcap_async.transport.request import Urgency
from redcap_async.transport.shared_window import SharedWindow, new_lease, processes_pacing

_BANNED = (
    "The server has banned this IP address, as another process found. Ask the REDCap administrator "
    "to lift the ban. `redcap-async check` shows when that is done, and lets all processes go on."
)


@dataclass(frozen=True)
class Permit:
    """Leave to send one request, with the name of its lease if the window is shared."""

    lease: str = ""


def even_gap(seconds_left: Sequence[float], limit: int) -> float:
    """Return the shortest gap between requests at which they will never have to stop.

    `seconds_left` says how long each request still counts, the least first. While the window is
    at most half full there is no need for a gap. `RateWindow.set_pace` caps it.
    """
    free = limit - len(seconds_left)
    if 2 * free >= limit:
        return 0.0
    # Once the free places are used, the nth request needs the nth of those to have run out.
    return max(left / (free + n) for n, left in enumerate(seconds_left, 1) if free + n > 0)


class RateLimit:
    """Grants one session's permits, so that no 60 seconds hold more requests than the limit.

    It asks the process's window first, and then the shared one. Calls that can merge lose nothing
    by waiting a moment, so they are paced as the window fills, and never use it up.
    """

    def __init__(self, window: RateWindow, limit: int | None, shared: SharedWindow | None) -> None:
        self._shared = shared
        self.is_bulk_waiting = False
        self._window = window
        self._limit = limit
        self._bulk_starts: deque[float] = deque()

    async def try_start(self, urgency: Urgency) -> Permit | float:
        """Return a permit, which must be ended, or the seconds to wait before asking again."""
        limit = self._share(is_bulk=urgency is Urgency.BULK)
        is_paced = urgency is Urgency.MERGING and limit is not None
        if wait := (is_paced and self._window.pace_left()) or self._window.try_start(limit):
            return wait
        permit, answer = Permit(), Answer()
        if self._shared:
            permit, answer = Permit(new_lease(is_paced=is_paced)), Answer(WINDOW)
            try:
                answer = await self._shared.take(permit.lease, limit, lists=is_paced)
            finally:
                if not answer.is_granted:
                    self._window.take_back()
        if answer.is_banned:
            raise BannedError(_BANNED, status=403)
        if answer.wait:
            return answer.wait
        if limit and is_paced:
            self._set_pace(limit, answer.leases or {})
        elif limit and urgency is Urgency.BULK:
            self._bulk_starts.append(time.monotonic())
        return permit

    async def end(self, permit: Permit) -> None:
        """The reply has begun, so the request counts for one more window."""
        self._window.end()
        if self._shared:
            await self._shared.end(permit.lease)

    def _set_pace(self, limit: int, leases: dict[str, float]) -> None:
        own = even_gap(self._window.seconds_left(), limit)
        shared = even_gap(list(leases.values()), limit) * processes_pacing(list(leases))
        self._window.set_pace(max(own, shared))

    def _share(self, *, is_bulk: bool) -> int | None:
        """Bulk work leaves a tenth of the window free, and is never left with less than a tenth."""
        if self._limit is None:
            return None
        limit = (
            max(1, self._limit // 4) if self._shared and not self._shared.is_whole else self._limit
        )
        is_owed = self._is_bulk_owed(max(1, limit // 10))
        if is_bulk:
            return limit if is_owed else limit - limit // 10
        return max(1, limit - 1) if is_owed and self.is_bulk_waiting else limit

    def _is_bulk_owed(self, tenth: int) -> bool:
        starts, now = self._bulk_starts, time.monotonic()
        while starts and starts[0] <= now - WINDOW:
            starts.popleft()
        # Taken all at once, its tenth would be what paced calls were counting on.
        is_early = starts and self._window.is_paced and now < starts[-1] + WINDOW / tenth
        return len(starts) < tenth and not is_early
