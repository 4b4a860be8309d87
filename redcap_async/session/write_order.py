"""The order of a session's imports: each record is written by one at a time, the earliest first."""

from collections import Counter
from collections.abc import AsyncIterator, Collection, Iterable
from contextlib import asynccontextmanager

import anyio

from redcap_async.transport.api import Api

# Auto-numbered rows all count as this one record, so they go one at a time. No id is blank.
NUMBERED = ""


class Writer:
    """One import's place in the order. Ids are in lower case."""

    def __init__(self, api: Api, *, holds_up: bool, may_repeat: bool = False) -> None:
        """With `holds_up`, later imports wait until it has said which records it has.

        With `may_repeat`, it keeps its place for them until it ends.
        """
        self._writers: list[Writer] = api.shared.writers
        self._api, self._may_repeat = api, may_repeat
        self._project = api.standing.project
        self._holds_up = holds_up
        self._owed: Counter[str] = Counter()
        """Rows that it is known to have, and has not finished with."""
        self._flying: set[str] = set()
        self._news: anyio.Event | None = None
        self._writers.append(self)

    def belongs_to(self, project_id: str | None) -> None:
        """Several tokens may be one project's."""
        self._project = self._api.standing.project = project_id or self._api.token

    def owes(self, records: Iterable[str]) -> None:
        self._owed.update(records)
        self._holds_up = False
        self._tell()

    def holds(self, records: Collection[str]) -> None:
        self._flying.update(records)

    def twin(self, api: Api) -> "Writer":
        """To hold records that may still be on their way after this import has ended."""
        twin = Writer(api, holds_up=False)
        twin._project = self._project
        return twin

    @asynccontextmanager
    async def turn(self, rows: Counter[str]) -> AsyncIterator[None]:
        await self.wait_for_others(rows.keys())
        self.holds(rows)
        try:
            yield
        finally:
            self._flying -= rows.keys()
            self.is_done_with(rows)

    async def wait_for_others(self, records: Collection[str]) -> None:
        while other := self._in_the_way(records):
            other._news = other._news or anyio.Event()
            await other._news.wait()

    def is_done_with(self, rows: Counter[str]) -> None:
        for record, count in () if self._may_repeat else rows.items():
            if (left := self._owed.pop(record, 0) - count) > 0:
                self._owed[record] = left
        self._tell()

    def close(self) -> None:
        self._writers.remove(self)
        self._tell()

    def _in_the_way(self, records: Collection[str]) -> "Writer | None":
        """The latest, so that a queue for one record wakes one import at a time."""
        is_earlier = False
        for other in reversed(self._writers):
            if other is self:
                is_earlier = True
            elif (is_earlier and other._holds_up and other._project in (None, self._project)) or (
                other._project == self._project
                and (
                    not other._flying.isdisjoint(records)
                    or (is_earlier and not other._owed.keys().isdisjoint(records))
                )
            ):
                return other
        return None

    def _tell(self) -> None:
        if news := self._news:
            self._news = None
            news.set()
