"""The order of a session's imports. Each record has a queue, which a row joins when it is read.

A row joins, is admitted once no other import has a row of that record ahead of it, and leaves
when it will not be sent again. An import admits its rows in the order in which they joined, and
holds none back while it waits for a later one. So the oldest row of all can always go.
"""

from bisect import bisect_left
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import count, takewhile
from operator import attrgetter

import anyio

_TIME = attrgetter("time")


@dataclass(slots=True, eq=False, repr=False)
class _Claim:
    """Rows of one record, from one import, that have joined with no other import's in between."""

    time: int
    place: "WritePlace"
    rows: int = 0
    admitted: int = 0
    is_hurried: bool = False
    """Whether its import has been hurried since the last of these rows joined."""


class WriteOrder:
    """Owns the queues of a session, by record key. Each is in order of time, and never empty.

    Projects share a queue and pass each other in it, because a token that cannot see its project's
    id may belong to any of them.
    """

    def __init__(self) -> None:
        self.queues: dict[str, list[_Claim]] = {}
        self.unlisted: OrderedDict[WritePlace, None] = OrderedDict()
        """Imports of lists that cannot name their records yet, the earliest first."""
        self.clock = count()
        self.places = 0

    def __len__(self) -> int:
        return self.places + len(self.queues)


class WritePlace:
    """One import's part in the order, from its call until `close`."""

    def __init__(
        self,
        order: WriteOrder,
        project: str | None,
        *,
        is_list: bool = False,
        may_repeat: bool = False,
    ) -> None:
        """A list counts as read when it is passed, so later rows wait for its `join_list`.

        With `may_repeat`, its rows stay in their queues until it closes.
        """
        self.project = project
        """None if it is not known."""
        self.hurry: Callable[[], None] | None = None
        """Is called when another import waits for a row that this one may be holding back."""
        self._order = order
        self._since = next(order.clock)
        self._may_repeat = may_repeat
        self._keys: list[str] = []
        """Every record whose queue it has joined."""
        self._holders = 1
        self._news: anyio.Event | None = None
        order.places += 1
        if is_list:
            order.unlisted[self] = None

    def join(self, keys: Iterable[str]) -> None:
        """These rows have just been read. Give one key for each."""
        order = self._order
        now = next(order.clock)
        for key in keys:
            queue = order.queues.setdefault(key, [])
            # A list that has yet to join may belong between this row and the one before.
            if not queue or queue[-1].place is not self or order.unlisted:
                queue.append(_Claim(now, self))
                self._keys.append(key)
            queue[-1].rows += 1
            queue[-1].is_hurried = False

    def join_list(self, keys: Iterable[str]) -> None:
        """Put a list's rows where they stood at its call, in place of any that it had."""
        self.leave_queues()
        for key, rows in Counter(keys).items():
            queue = self._order.queues.setdefault(key, [])
            queue.insert(
                bisect_left(queue, self._since, key=_TIME), _Claim(self._since, self, rows)
            )
            self._keys.append(key)
        self._order.unlisted.pop(self, None)

    def admit_now(self, key: str) -> bool:
        """Admit the record's next row if it need not wait. A row that had not joined, joins."""
        claim = self._next_claim(key)
        if self._order.places > 1 and self._ahead_of(key, claim):
            return False
        claim.admitted += 1
        return True

    def must_flush(self, key: str) -> bool:
        """Whether what the record's next row waits for could itself be waiting for this import."""
        ahead = self._ahead_of(key, self._next_claim(key))
        return ahead is not None and ahead.time > self._since

    async def wait(self, key: str) -> None:
        """Wait for a change in whatever holds up the record's next row. Another may follow it."""
        if ahead := self._ahead_of(key, self._next_claim(key)):
            other = ahead.place
            if other.hurry and not ahead.is_hurried:
                ahead.is_hurried = True
                other.hurry()
            other._news = other._news or anyio.Event()
            await other._news.wait()

    def finish(self, rows: Counter[str]) -> None:
        """These admitted rows will not be sent, or not again."""
        for key, left in rows.items():
            while left:
                claim = self._first_claim(key, attrgetter("admitted"))
                assert claim
                done = min(left, claim.admitted)
                claim.admitted, left = claim.admitted - done, left - done
                self._take_out(key, claim, done)
        self._wake_others()

    def skip(self, keys: Iterable[str]) -> None:
        """These rows have joined, and will not be admitted."""
        for key in keys:
            if claim := self._first_claim(key, _is_waiting):
                self._take_out(key, claim, 1)
        self._wake_others()

    def hold(self) -> None:
        """Keep its rows in their queues until one more `close`, even if the import ends."""
        self._holders += 1

    def close(self) -> None:
        self._holders -= 1
        if not self._holders:
            self._order.places -= 1
            self._order.unlisted.pop(self, None)
            self.leave_queues()

    def _next_claim(self, key: str) -> _Claim:
        if not (claim := self._first_claim(key, _is_waiting)):
            self.join([key])
            claim = self._order.queues[key][-1]
        return claim

    def _first_claim(self, key: str, is_wanted: Callable[[_Claim], object]) -> _Claim | None:
        queue = self._order.queues.get(key, [])
        start = bisect_left(queue, self._since, key=_TIME) if len(queue) > 1 else 0
        for index in range(start, len(queue)):
            if queue[index].place is self and is_wanted(queue[index]):
                return queue[index]
        return None

    def _ahead_of(self, key: str, claim: _Claim) -> _Claim | None:
        """Return the nearest, so that a long queue wakes one import at a time."""
        order, queue = self._order, self._order.queues[key]
        for index in reversed(range(bisect_left(queue, claim.time, key=_TIME))):
            if self._may_meet(queue[index].place):
                return queue[index]
        for other in takewhile(lambda other: other._since < claim.time, order.unlisted):
            if self._may_meet(other):
                return _Claim(other._since, other)
        return None

    def _may_meet(self, other: "WritePlace") -> bool:
        is_same_project = not (self.project and other.project) or self.project == other.project
        return is_same_project and other is not self

    def _take_out(self, key: str, claim: _Claim, rows: int) -> None:
        if not self._may_repeat:
            claim.rows -= rows
        if not claim.rows:
            self._remove(key, claim)

    def _remove(self, key: str, claim: _Claim) -> None:
        queue = self._order.queues[key]
        del queue[queue.index(claim, bisect_left(queue, claim.time, key=_TIME))]
        if not queue:
            del self._order.queues[key]

    def leave_queues(self) -> None:
        """None of its rows will be sent any more."""
        for key in filter(self._order.queues.__contains__, self._keys):
            while claim := self._first_claim(key, attrgetter("rows")):
                self._remove(key, claim)
        self._keys = []
        self._wake_others()

    def _wake_others(self) -> None:
        if news := self._news:
            self._news = None
            news.set()


def _is_waiting(claim: _Claim) -> bool:
    return claim.admitted < claim.rows
