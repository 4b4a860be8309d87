"""The way to one server, shared by a session and its siblings."""

import os
import ssl
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from typing import TypeVar

import anyio
import httpx

from redcap_async.errors import (
    BannedError,
    InputError,
    OutcomeUnknownError,
    RedcapError,
    ServerBusyError,
)
from redcap_async.transport import telemetry
from redcap_async.transport.gate import CLOSED, Claim, Gate
from redcap_async.transport.host import host_of
from redcap_async.transport.judging import in_light_of_its_time
from redcap_async.transport.log_lines import log_resend
from redcap_async.transport.pool import Pool, transfer_verdict
from redcap_async.transport.rate_limit import Permit, RateLimit
from redcap_async.transport.rate_stores import stores_for
from redcap_async.transport.reply import Reply
from redcap_async.transport.request import Request
from redcap_async.transport.retry import Resend, RetryPolicy, resending, should_resend, with_waits
from redcap_async.transport.shared_window import SharedWindow
from redcap_async.transport.slots import Slots
from redcap_async.transport.tasks import Tasks
from redcap_async.transport.verdict import (
    NO_HISTORY,
    AttemptFailedError,
    Cause,
    History,
    Verdict,
    verdict_on,
)

T = TypeVar("T")
# Turns a reply into a result. It is part of the attempt, so a reply that it refuses is a failure.
Read = Callable[[Reply], Awaitable[T]]


class Channel:
    """Owns a session's connections, limits and background tasks, and ends them when it closes.

    `send` makes attempts, each attempt takes a `turn`, and each turn sends at most once.
    """

    def __init__(
        self,
        url: httpx.URL,
        pool: Pool,
        *,
        concurrency: int,
        requests_per_minute: int | None,
        retry: RetryPolicy,
        logins: bool = False,
        rate_limit_store: str | os.PathLike[str] | None = None,
    ) -> None:
        """With `logins`, requests count against the host's separate limit for those."""
        if concurrency < 1:
            raise InputError("concurrency must be 1 or more.")
        if requests_per_minute is not None and requests_per_minute < 1:
            raise InputError("requests_per_minute must be 1 or more, or None for no limit.")
        self.url = url
        self.pool = pool
        pool.serve(url)
        self.retry = retry
        self.slots = Slots(concurrency)
        self.tasks = Tasks()
        self.host = host_of(url)
        self.host.join(self)
        server = url.netloc.decode()
        self.shared: SharedWindow | None = None
        if rate_limit_store is not None:
            self.shared = SharedWindow(stores_for(rate_limit_store, server), self.tasks)
        window = self.host.logins if logins else self.host.requests
        self.rate_limit = RateLimit(window, requests_per_minute, self.shared)
        self._gate = Gate(self.host, self.slots, self.rate_limit)
        telemetry.instruments()  # Loading it during a request would hold up the loop.

    @property
    def is_closed(self) -> bool:
        return self._gate.is_closed

    async def close(self) -> None:
        self._gate.is_closed = True
        self.host.leave(self)
        try:
            await self.tasks.stop()
        finally:
            if self.shared:
                self.shared.close()
            await self.pool.close()

    async def send(
        self,
        request: Request,
        read: Read[T],
        claim: Claim | None = None,
        on_resend: Callable[[], None] | None = None,
    ) -> T:
        """Send a request, again while that is safe and may help, and raise if it fails."""

        async def attempt(history: History) -> T | Resend[History]:
            async with self.turn(claim or Claim(request.label)) as turn:
                result = await turn.send(request, read, history)
            if not isinstance(result, Verdict):
                return result
            history = history.after(result)
            if should_resend(request, history, self.retry):
                log_resend(f"Retrying {request.label}", result, result.wait)
                if on_resend:
                    on_resend()
                return Resend(history, result.wait)
            if history.may_have_acted and not request.idempotent:
                raise OutcomeUnknownError(
                    f"{result.error} The server may or may not have carried out this call, and "
                    "sending it twice could do harm. Check the project before you try again."
                ) from result.error
            raise result.error

        return await resending(attempt, NO_HISTORY)

    @asynccontextmanager
    async def turn(self, claim: Claim) -> AsyncIterator["Turn"]:
        """Wait until a request may leave. If this raises, nothing was sent."""
        async with AsyncExitStack() as held:
            asked_at = time.monotonic()
            permit, was_held = await self._gate.enter(claim, held)
            turn = Turn(self, permit, held, asked_at, room=0 if was_held else self.slots.room)
            try:
                if claim.on_hold:
                    claim.on_hold(0.0)
                yield turn
            finally:
                await turn.end_permit()


class Turn:
    """The right to send one request now. It holds a slot and a permit of the rate limit.

    A caller may use the moment before `send` to decide what to send, or to note that it does.
    """

    def __init__(
        self, channel: Channel, permit: Permit, held: AsyncExitStack, asked_at: float, *, room: int
    ) -> None:
        self.room = room
        """How many more requests could leave at once."""
        self._channel = channel
        self._permit: Permit | None = permit
        self._held = held
        self._asked_at = asked_at

    async def send(
        self, request: Request, read: Read[T], history: History, spans: Sequence[object] = ()
    ) -> T | Verdict:
        """Make one attempt. `spans` are of the calls that it serves, if not the current one."""
        if self._channel.is_closed:
            return Verdict(InputError(CLOSED), Cause.FATAL, may_have_acted=False)
        sent_at = time.monotonic()
        waited = sent_at - self._asked_at
        with telemetry.attempt_span(request.label, request.url, spans, history, waited) as span:
            try:
                return await self._exchange(request, read)
            except AttemptFailedError as failed:
                verdict = failed.verdict
            except (httpx.RequestError, ssl.SSLError) as error:
                verdict = transfer_verdict(error, request.url.host)
            except RedcapError as error:
                verdict = verdict_on(error)
            span.fail(verdict.error)
        ran_for = time.monotonic() - sent_at
        verdict = with_waits(
            in_light_of_its_time(verdict, ran_for),
            self._channel.retry,
            failures=len(history.causes) + 1,
            writes=request.writes,
            ran_for=ran_for,
        )
        await self._spare_the_server(verdict.error, verdict.wait)
        return verdict

    async def end_permit(self) -> None:
        if permit := self._permit:
            self._permit = None
            await self._channel.rate_limit.end(permit)

    async def _exchange(self, request: Request, read: Read[T]) -> T:
        try:
            response = await self._channel.pool.open(request)
            reply = Reply(request, response, self._held.aclose)
            self._held.push_async_callback(_close, reply, response)
        finally:
            await self.end_permit()
        await reply.check()
        self._channel.slots.recover()
        return await read(reply)

    async def _spare_the_server(self, error: RedcapError, wait: float) -> None:
        """This comes before the slot is freed, so that the next request already knows."""
        channel = self._channel
        if isinstance(error, ServerBusyError):
            channel.slots.slow_down(wait)
        elif isinstance(error, BannedError):
            channel.host.ban(error)
            if channel.shared:
                await channel.shared.share_ban(is_banned=True)


async def _close(reply: Reply, response: httpx.Response) -> None:
    with anyio.CancelScope(shield=True):
        await response.aclose()
        await reply.close()
    # httpx ties the two in a cycle, which would keep the request's body until a collection.
    response.stream = httpx.ByteStream(b"")
