"""Small calls that would have to wait anyway leave as one request.

A caller puts a ticket in its line. One of the session's tasks waits for a turn, and only then
takes the tickets that fit. Where the request fails for a reason that one of them may have caused,
they go back in line in smaller groups, so that in the end each meets only its own failure.
"""

import copy
from collections import deque
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic, Protocol, TypeVar

import anyio

from redcap_async.errors import AuthenticationError, BannedError, InputError
from redcap_async.transport import telemetry
from redcap_async.transport.api import Api, Call
from redcap_async.transport.channel import CLOSED
from redcap_async.transport.reply import Reply
from redcap_async.transport.tasks import Task
from redcap_async.transport.verdict import Cause, Failure

Item = TypeVar("Item")
Result = TypeVar("Result")
# A small batch, which is also the most that a merged request holds.
MOST_RECORDS = 100
MOST_CELLS = 20_000


class Carrier(Protocol[Item, Result]):
    """How the items of one line become a request, and its reply their results."""

    def may_merge(self) -> bool: ...
    def call(self, items: list[Item]) -> Call: ...
    async def read(self, items: list[Item], reply: Reply) -> list[Result]: ...
    def leaving(self, items: list[Item]) -> None: ...
    def ended(self, items: list[Item], failure: Failure | None) -> Sequence[int]:
        """The indexes of the items that the failure blames, if it names any."""


@dataclass(eq=False, repr=False)
class _Ticket:
    item: Any
    share: float
    """Of a small batch."""
    earlier: Sequence[Cause]
    most: int
    """How many tickets it may travel with, itself included."""
    call: object = field(default_factory=telemetry.current_call)
    done: anyio.Event = field(default_factory=anyio.Event)
    trip: "_Trip | None" = None
    outcome: Any = None
    next_most: int = 0
    """If not 0, it must go again."""
    is_withdrawn: bool = False


@dataclass(repr=False)
class _Trip:
    tickets: list[_Ticket] = field(default_factory=list)
    task: Task | None = None


async def send_merged(
    api: Api,
    key: Hashable,
    carrier: Carrier[Item, Result],
    item: Item,
    *,
    share: float,
    earlier: Sequence[Cause],
) -> Result | Failure:
    """As `try_once` would give it. Items with the same `key` may travel together."""
    most, may_have_acted, key = MOST_RECORDS, False, (api.token, key)
    while True:
        if key not in api.shared.lines:
            api.shared.lines[key] = _Line(replace(api, bulk=False, on_retry=None), key, carrier)
        ticket = _Ticket(item, share, earlier, most)
        await api.shared.lines[key].wait(ticket)
        if isinstance(outcome := ticket.outcome, Failure):
            may_have_acted |= outcome.may_have_acted
            outcome = replace(outcome, may_have_acted=may_have_acted)
        if not (most := ticket.next_most):
            if isinstance(outcome, BaseException):
                raise outcome
            result: Result | Failure = outcome
            return result
        if isinstance(outcome, Failure) and outcome.cause is not Cause.REFUSED:
            await anyio.sleep(outcome.wait)


class _Line(Generic[Item, Result]):
    def __init__(self, api: Api, key: Hashable, carrier: Carrier[Item, Result]) -> None:
        self._api = api
        self._key = key
        self._carrier = carrier
        self._waiting: deque[_Ticket] = deque()
        self._next: _Trip | None = None
        """The trip that is waiting for a turn."""

    async def wait(self, ticket: _Ticket) -> None:
        self._waiting.append(ticket)
        self._call_a_trip()
        try:
            await ticket.done.wait()
        except BaseException:
            await self._withdraw(ticket)
            raise

    async def _withdraw(self, ticket: _Ticket) -> None:
        """A trip that nobody waits for any more is ended."""
        ticket.is_withdrawn = True
        if trip := ticket.trip:
            is_wanted = not all(other.is_withdrawn for other in trip.tickets)
        else:
            self._waiting.remove(ticket)
            trip, is_wanted = self._next, bool(self._waiting)
            if not is_wanted:
                self._next = None
                self._call_a_trip()
        if trip and trip.task and not is_wanted:
            await trip.task.stop()

    def _call_a_trip(self) -> None:
        if not self._waiting:
            if self._api.shared.lines.get(self._key) is self:
                del self._api.shared.lines[self._key]
        elif not self._next:
            trip = self._next = _Trip()
            trip.task = self._api.channel.tasks.start(partial(self._travel, trip))

    async def _travel(self, trip: _Trip) -> None:
        def items() -> list[Item]:
            return [ticket.item for ticket in trip.tickets]

        def settle(room: int) -> Call:
            if self._next is not trip:
                raise InputError("Every caller has left.")
            is_crowded = len(self._waiting) > 1 + room
            self._board(trip, self._fitting() if is_crowded else [self._waiting[0]])
            call = replace(self._carrier.call(items()), calls=[t.call for t in trip.tickets])
            self._carrier.leaving(items())
            return call

        outcome: Any = Failure(InputError(CLOSED), Cause.FATAL, may_have_acted=True, wait=0.0)
        try:
            if self._next is trip:
                first = self._waiting[0]
                # Until its turn comes, only the kind of request matters.
                call = replace(self._carrier.call([]), settle=settle)
                outcome = await self._api.try_once(
                    call, lambda reply: self._carrier.read(items(), reply), first.earlier
                )
        except Exception as error:
            outcome = error
        finally:
            if self._next is trip:  # it never got a turn, and nor would any other
                self._board(trip, list(self._waiting))
                if isinstance(outcome, Failure):
                    outcome = replace(outcome, may_have_acted=False)
            self._deliver(trip, outcome)

    def _fitting(self) -> list[_Ticket]:
        taken: list[_Ticket] = []
        first, room = self._waiting[0], 1.0001
        for ticket in self._waiting:
            if taken and (len(taken) >= first.most or not self._carrier.may_merge()):
                break
            if not taken or (ticket.most == first.most and ticket.share <= room):
                taken.append(ticket)
                room -= ticket.share
        return taken

    def _board(self, trip: _Trip, tickets: list[_Ticket]) -> None:
        trip.tickets = tickets
        for ticket in tickets:
            ticket.trip = trip
            self._waiting.remove(ticket)
        self._next = None
        self._call_a_trip()

    def _deliver(self, trip: _Trip, outcome: Any) -> None:
        tickets, failure = trip.tickets, outcome if isinstance(outcome, Failure) else None
        blamed = self._carrier.ended([ticket.item for ticket in tickets], failure)
        is_everyones = failure and (
            failure.cause is Cause.OUTAGE
            or isinstance(failure.error, AuthenticationError | BannedError)
            or self._api.channel.is_closed
        )
        for index, ticket in enumerate(tickets):
            ticket.outcome = outcome[index] if isinstance(outcome, list) else outcome
            if len(tickets) > 1 and failure:
                ticket.outcome = replace(failure, error=copy.copy(failure.error))
            if len(tickets) > 1 and not isinstance(outcome, list) and not is_everyones:
                others = ticket.most if blamed else len(tickets) // 2
                ticket.next_most = 1 if index in blamed else others
            ticket.done.set()
