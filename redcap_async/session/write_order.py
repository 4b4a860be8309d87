"""The order of a session's imports: each record is written by one at a time, the earliest first."""

from collections import Counter
from collections.abc import AsyncIterator, Collection, Iterable
from contextlib import asynccontextmanager

import anyio


class WriteOrder:
    """Owns the places of a session's running imports, in the order in which they were called."""

    def __init__(self) -> None:
        self.places: list[WritePlace] = []

    def __len__(self) -> int:
        return len(self.places)


class WritePlace:
    """One import's place in the order, from its call until `close`. Records are known by key.

    It sends a record only when no other import has that record in flight, and no earlier one
    has announced a row of it.
    """

    def __init__(
        self,
        order: WriteOrder,
        project: str | None,
        *,
        holds_up: bool = False,
        may_repeat: bool = False,
    ) -> None:
        """With `holds_up`, later imports wait until it has announced its records.

        With `may_repeat`, it keeps its place for those records until it closes.
        """
        self.project = project
        self._order = order
        self._holds_up = holds_up
        self._may_repeat = may_repeat
        self._announced: Counter[str] = Counter()
        """How many rows of each record it has announced, and has not finished with."""
        self._in_flight: set[str] = set()
        self._news: anyio.Event | None = None
        order.places.append(self)

    def announce(self, keys: Iterable[str]) -> None:
        """Say that it has these rows to send: one key for each."""
        self._announced.update(keys)
        self._holds_up = False
        self._wake_others()

    def hold(self, keys: Collection[str]) -> "WritePlace":
        """Keep these records in flight until the result is closed, even if this import ends."""
        twin = WritePlace(self._order, self.project)
        twin._in_flight.update(keys)
        return twin

    @asynccontextmanager
    async def sending(self, rows: Counter[str]) -> AsyncIterator[None]:
        await self.wait_for_others(rows.keys())
        self._in_flight.update(rows)
        try:
            yield
        finally:
            self._in_flight -= rows.keys()
            self.finish(rows)

    async def wait_for_others(self, keys: Collection[str]) -> None:
        while other := self._in_the_way(keys):
            other._news = other._news or anyio.Event()
            await other._news.wait()

    def finish(self, rows: Counter[str]) -> None:
        """Say that these announced rows will not be sent, or not again."""
        for key, count in () if self._may_repeat else rows.items():
            if (left := self._announced.pop(key, 0) - count) > 0:
                self._announced[key] = left
        self._wake_others()

    def close(self) -> None:
        self._order.places.remove(self)
        self._wake_others()

    def _in_the_way(self, keys: Collection[str]) -> "WritePlace | None":
        """Return the latest, so that a queue for one record wakes one import at a time."""
        is_earlier = False
        for other in reversed(self._order.places):
            if other is self:
                is_earlier = True
            elif other._blocks(self, keys, is_earlier=is_earlier):
                return other
        return None

    def _blocks(self, other: "WritePlace", keys: Collection[str], *, is_earlier: bool) -> bool:
        if is_earlier and self._holds_up and self.project in (None, other.project):
            return True
        if self.project != other.project:
            return False
        if not self._in_flight.isdisjoint(keys):
            return True
        return is_earlier and not self._announced.keys().isdisjoint(keys)

    def _wake_others(self) -> None:
        if news := self._news:
            self._news = None
            news.set()
