"""Small calls that would have to wait anyway leave as one request.

A caller puts a ticket in its line. A trip, which is one of the session's tasks, waits for a turn,
and only then takes the tickets that fit. Where the request fails for a reason that one of them
may have caused, they go back in line in smaller groups. In the end, each meets only its own
failure. But first a few go alone, to see whether the server is failing for everyone.
"""

import copy
from collections import OrderedDict
from collections.abc import Callable, Collection, Hashable
from contextvars import Context, copy_context
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import Any, Generic, TypeVar

import anyio

from redcap_async.errors import AuthenticationError, BannedError, InputError, RedcapError
from redcap_async.transport import telemetry
from redcap_async.transport.api import Api, Call
from redcap_async.transport.gate import CLOSED
from redcap_async.transport.reply import Reply
from redcap_async.transport.retry import Resend, resending
from redcap_async.transport.tasks import Task
from redcap_async.transport.verdict import Cause, History, Verdict

Item = TypeVar("Item")
Result = TypeVar("Result")
# The most that a small call holds, and also the most that a merged request does.
MOST_RECORDS = 100
MOST_CELLS = 20_000
# Shares are fractions, whose sum may be a hair over a whole.
_FULL = 1.0001
# A trip looks no further down its line, so that a long line costs no more for each ticket.
_FURTHEST = 4 * MOST_RECORDS
_SCOUTS = 3


class Carrier(Generic[Item, Result]):
    """Knows how the items of one line become a request, and how its reply becomes their results."""

    def may_merge(self) -> bool:
        raise NotImplementedError

    def call(self, items: list[Item]) -> Call:
        raise NotImplementedError

    async def read(self, items: list[Item], reply: Reply) -> list[Result]:
        """Return one result for each item."""
        raise NotImplementedError

    def leaving(self, items: list[Item]) -> None:
        """Hear that the items leave now."""

    def ended(self, items: list[Item]) -> None:
        """Hear that their trip is over. This follows each `leaving`."""

    def blamed(self, items: list[Item], verdict: Verdict) -> Collection[int]:
        """Return the indexes of the items that the failure names."""
        return ()


class _Trial:
    """Finds out whether a failure is everyone's, from a few tickets that go again alone."""

    def __init__(self) -> None:
        self._failures = 0
        self._is_decided = anyio.Event()

    def report(self, *, has_failed: bool) -> None:
        if not self._is_decided.is_set():
            self._failures += has_failed
            if not has_failed or self._failures == _SCOUTS:
                self._is_decided.set()

    async def all_failed(self) -> bool:
        await self._is_decided.wait()
        return self._failures == _SCOUTS


@dataclass(frozen=True)
class _Regroup:
    """Sends a ticket back into line, because its trip failed and another may be at fault."""

    most: int
    verdict: Verdict | None
    trial: _Trial | None = None
    """If there is one, all but its scouts wait for it."""


@dataclass(eq=False, repr=False)
class _Ticket(Generic[Item, Result]):
    """One caller's place in a line, for one trip."""

    item: Item
    share: float
    """How much of a request it fills."""
    history: History
    most: int
    """How many tickets it may travel with, itself included."""
    span: object = field(default_factory=telemetry.current_call)
    context: Context = field(default_factory=copy_context)
    done: anyio.Event = field(default_factory=anyio.Event)
    trip: "_Trip[Item, Result] | None" = None
    outcome: Result | Verdict | Exception | _Regroup = field(init=False)
    scout_of: _Trial | None = None
    is_withdrawn: bool = False


@dataclass(repr=False)
class _Trip(Generic[Item, Result]):
    """One request of a line. It has no tickets until its turn comes."""

    tickets: list[_Ticket[Item, Result]] = field(default_factory=list)
    task: Task | None = None
    has_left: bool = False

    @property
    def items(self) -> list[Item]:
        return [ticket.item for ticket in self.tickets]


@dataclass(frozen=True)
class _Grouping:
    """What one item's earlier trips have shown."""

    most: int = MOST_RECORDS
    may_have_acted: bool = False


class Lines:
    """Owns a session's lines. There is one for each kind of call that has a ticket waiting."""

    def __init__(self) -> None:
        self._lines: dict[Hashable, _Line[Any, Any]] = {}

    def __len__(self) -> int:
        return len(self._lines)

    async def attempt(
        self,
        api: Api,
        kind: Hashable,
        carrier: Carrier[Item, Result],
        item: Item,
        *,
        share: float,
        history: History,
    ) -> Result | Verdict:
        """Stand in for `Api.attempt`. Items of the same `kind` may travel together."""
        tickets: list[_Ticket[Item, Result]] = []

        async def travel(grouping: _Grouping) -> Result | Verdict | Resend[_Grouping]:
            ticket: _Ticket[Item, Result] = _Ticket(item, share, history, grouping.most)
            tickets.append(ticket)
            await self._line_for(api, kind, carrier).wait(ticket)
            outcome = ticket.outcome
            if isinstance(outcome, _Regroup):
                trial = None if ticket.scout_of else outcome.trial
                if trial and outcome.verdict and await trial.all_failed():
                    return _own_copy(outcome.verdict)
                return _again(grouping, outcome)
            if isinstance(outcome, Exception):
                raise outcome
            if isinstance(outcome, Verdict) and grouping.may_have_acted:
                return replace(outcome, may_have_acted=True)
            return outcome

        result: Result | Verdict | None = None
        try:
            result = await resending(travel, _Grouping())
            return result
        finally:
            has_failed = isinstance(result, Verdict) and result.cause.may_pass
            for ticket in tickets:  # A scout reports even if it is cancelled.
                if ticket.scout_of:
                    ticket.scout_of.report(has_failed=has_failed)

    def _line_for(
        self, api: Api, kind: Hashable, carrier: Carrier[Item, Result]
    ) -> "_Line[Item, Result]":
        key = api.token, kind
        if key not in self._lines:
            api = replace(api, bulk=False, on_resend=None, on_hold=None)
            self._lines[key] = _Line(api, carrier, on_empty=partial(self._lines.pop, key))
        return self._lines[key]


def _again(grouping: _Grouping, regroup: _Regroup) -> Resend[_Grouping]:
    verdict = regroup.verdict
    may_have_acted = grouping.may_have_acted or bool(verdict and verdict.may_have_acted)
    wait = 0.0
    if verdict and verdict.cause not in (Cause.REFUSED, Cause.BLOCKED):
        has_waited = regroup.trial and regroup.most > 1  # Its scouts have sat out the backoff.
        wait = verdict.may_run_for if has_waited else verdict.wait
    return Resend(_Grouping(regroup.most, may_have_acted), wait)


def _own_copy(verdict: Verdict) -> Verdict:
    """Each caller raises an error of its own."""
    return replace(verdict, error=copy.copy(verdict.error))


class _Line(Generic[Item, Result]):
    """Owns the waiting tickets of one kind. While there are any, exactly one trip awaits a turn.

    Once it is empty it leaves the session, though its trips may still be under way.
    """

    def __init__(
        self, api: Api, carrier: Carrier[Item, Result], on_empty: Callable[[], object]
    ) -> None:
        self._api = api
        self._carrier = carrier
        self._on_empty = on_empty
        self._waiting: OrderedDict[_Ticket[Item, Result], None] = OrderedDict()
        self._next: _Trip[Item, Result] | None = None
        """The trip that is waiting for a turn."""

    async def wait(self, ticket: _Ticket[Item, Result]) -> None:
        """Return when the ticket has its outcome."""
        self._waiting[ticket] = None
        if not self._next:
            self._call_a_trip()
        try:
            await ticket.done.wait()
        except BaseException:
            await self._withdraw(ticket)
            raise

    async def _withdraw(self, ticket: _Ticket[Item, Result]) -> None:
        """Take out a cancelled caller's ticket, and end a trip that nobody waits for any more."""
        ticket.is_withdrawn = True
        if trip := ticket.trip:
            is_wanted = not all(other.is_withdrawn for other in trip.tickets)
        else:
            del self._waiting[ticket]
            trip, is_wanted = self._next, bool(self._waiting)
            if not is_wanted:
                self._call_a_trip()
        if trip and trip.task and not is_wanted:
            await trip.task.stop()

    def _call_a_trip(self) -> None:
        self._next = None
        if self._waiting:
            trip = self._next = _Trip()
            trip.task = self._api.channel.tasks.start(partial(self._travel, trip), Context())
        else:
            self._on_empty()

    async def _travel(self, trip: _Trip[Item, Result]) -> None:
        # This stands if the session closes, which cancels the task.
        outcome: list[Result] | Verdict | Exception = Verdict(
            InputError(CLOSED), Cause.FATAL, may_have_acted=True
        )
        try:
            outcome = await self._send(trip)
        except RedcapError as error:
            outcome = Verdict(error, Cause.FATAL, may_have_acted=False)
        except Exception as error:
            outcome = error
        finally:
            if self._next is trip:  # It never got a turn, and no other trip would.
                self._board(trip, list(self._waiting))
                if isinstance(outcome, Verdict):
                    outcome = replace(outcome, may_have_acted=False)
            if trip.has_left:
                self._carrier.ended(trip.items)
            self._deliver(trip, outcome)

    async def _send(self, trip: _Trip[Item, Result]) -> list[Result] | Verdict:
        api, carrier = self._api, self._carrier
        async with api.turn(carrier.call([]), merges=carrier.may_merge()) as turn:
            if self._next is not trip:  # Every caller has left.
                return []
            is_crowded = len(self._waiting) > 1 + turn.room
            self._board(trip, self._fitting() if is_crowded else [next(iter(self._waiting))])
            if len(trip.tickets) == 1:  # A hook may read it. A merged request has no one caller.
                for variable, value in trip.tickets[0].context.items():
                    variable.set(value)
            request = api.request(carrier.call(trip.items))
            trip.has_left = True
            carrier.leaving(trip.items)
            spans = [ticket.span for ticket in trip.tickets]
            read = partial(carrier.read, trip.items)
            return await turn.send(request, read, trip.tickets[0].history, spans)

    def _fitting(self) -> list[_Ticket[Item, Result]]:
        """Return the first ticket, and as many of its own grouping as fit beside it."""
        first = next(iter(self._waiting))
        taken, filled = [first], first.share
        most = first.most if self._carrier.may_merge() else 1
        for ticket in islice(self._waiting, _FURTHEST):
            if len(taken) >= most:
                break
            if ticket is not first and ticket.most == first.most and filled + ticket.share <= _FULL:
                taken.append(ticket)
                filled += ticket.share
        return taken

    def _board(self, trip: _Trip[Item, Result], tickets: list[_Ticket[Item, Result]]) -> None:
        trip.tickets = tickets
        for ticket in tickets:
            ticket.trip = trip
            del self._waiting[ticket]
        self._call_a_trip()

    def _deliver(
        self, trip: _Trip[Item, Result], outcome: list[Result] | Verdict | Exception
    ) -> None:
        if not (tickets := trip.tickets):  # Every caller left before its turn came.
            return
        if isinstance(outcome, list):
            for ticket, result in zip(tickets, outcome, strict=True):
                ticket.outcome = result
        elif len(tickets) == 1:
            tickets[0].outcome = outcome
        elif isinstance(outcome, Verdict) and self._is_everyones(outcome):
            for ticket in tickets:
                ticket.outcome = _own_copy(outcome)
        else:
            self._regroup(trip, outcome if isinstance(outcome, Verdict) else None)
        for ticket in tickets:
            ticket.done.set()

    def _is_everyones(self, verdict: Verdict) -> bool:
        """Whether each ticket would have met this failure alone."""
        return (
            verdict.cause is Cause.OUTAGE
            or isinstance(verdict.error, AuthenticationError | BannedError)
            or self._api.channel.is_closed
        )

    def _regroup(self, trip: _Trip[Item, Result], verdict: Verdict | None) -> None:
        """Those that the failure names go again alone. If it names none, all go in halves."""
        tickets, trial = trip.tickets, None
        alone = self._carrier.blamed(trip.items, verdict) if verdict else ()
        others = tickets[0].most if alone else len(tickets) // 2
        is_first_trip = tickets[0].most == MOST_RECORDS
        live = [index for index, ticket in enumerate(tickets) if not ticket.is_withdrawn]
        if verdict and verdict.cause.may_pass and is_first_trip and len(live) > _SCOUTS:
            # They are spread out, because neighbours are more likely to share a fault.
            alone = [live[(2 * n + 1) * len(live) // (2 * _SCOUTS)] for n in range(_SCOUTS)]
            trial = _Trial()
            for index in alone:
                tickets[index].scout_of = trial
        for index, ticket in enumerate(tickets):
            ticket.outcome = _Regroup(1 if index in alone else others, verdict, trial)
