"""The way to one server, shared by a session and its siblings."""

import os
import ssl
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AsyncExitStack
from functools import partial
from typing import TypeVar

import anyio
import httpx

from redcap_async.errors import BannedError, InputError, RedcapError, ServerBusyError
from redcap_async.transport import telemetry
from redcap_async.transport.host import host_of
from redcap_async.transport.log_lines import logger
from redcap_async.transport.pool import Pool, transfer_error
from redcap_async.transport.rate_limit import Permit, RateLimit
from redcap_async.transport.rate_stores import stores_for
from redcap_async.transport.reply import Reply
from redcap_async.transport.request import Request
from redcap_async.transport.retry import Attempts, RetryPolicy
from redcap_async.transport.slots import Slots
from redcap_async.transport.tasks import Tasks
from redcap_async.transport.verdict import Cause, Failure

T = TypeVar("T")
Reader = Callable[[Reply], Awaitable[T]]

# Waits are taken in steps of this long, so that a ban ends them promptly.
_NAP = 1.0
CLOSED = "The session is closed. Make calls inside its `async with` block."


class Channel:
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
        stores = [] if rate_limit_store is None else stores_for(rate_limit_store, server)
        window = self.host.logins if logins else self.host.requests
        self.rate_limit = RateLimit(window, requests_per_minute, stores, self.tasks)
        # Of short calls and of bulk work, only the first in line waits for the rate limit.
        self._lines = {False: Slots(1), True: Slots(1)}
        telemetry.instruments()  # now, since loading it would hold up the loop
        self.is_closed = False

    async def close(self) -> None:
        self.is_closed = True
        self.host.leave(self)
        try:
            await self.tasks.stop()
        finally:
            self.rate_limit.close()
            await self.pool.close()

    async def send(self, request: Request, read: Reader[T]) -> T:
        """`read` runs inside the retry loop, so a reply that it refuses is asked for again."""
        attempts = Attempts(self.retry, request)
        return await attempts.run(partial(self._attempt, request, read, attempts))

    async def try_once(
        self, request: Request, read: Reader[T], earlier: Sequence[Cause]
    ) -> T | Failure:
        """For a caller that decides itself what follows. `earlier` are its failures so far."""
        attempts = Attempts(self.retry, request, earlier)
        return await attempts.once(partial(self._attempt, request, read, attempts))

    async def _attempt(self, request: Request, read: Reader[T], attempts: Attempts) -> T:
        async with AsyncExitStack() as held:
            asked_at = time.monotonic()
            permit, was_held = await self._take_turn(request, held)
            try:
                if request.settle:
                    request = request.settle(0 if was_held else self.slots.room)
                if request.on_send:
                    await request.on_send()
                    self._check_open()
            except BaseException:
                await self.rate_limit.end(permit)
                raise
            sent_at = time.monotonic()
            try:
                with attempts.span(request, waited=sent_at - asked_at):
                    return await self._exchange(request, read, held, permit)
            except RedcapError as error:
                # Before the slot is freed, so that the next request already knows.
                wait = attempts.failed(error, sent_at)
                if isinstance(error, ServerBusyError):
                    self.slots.slow_down(wait)
                elif isinstance(error, BannedError):
                    self.host.ban(error)
                    await self.rate_limit.share_ban(is_banned=True)
                raise

    def _check_open(self) -> None:
        if self.is_closed:
            raise InputError(CLOSED)

    async def _take_turn(self, request: Request, held: AsyncExitStack) -> tuple[Permit, bool]:
        """Also whether the request was held back to spare the server."""
        await anyio.lowlevel.checkpoint_if_cancelled()
        if request.lane:
            await request.lane.acquire(bulk=request.bulk)
            held.callback(request.lane.release)
        line, was_held = self._lines[request.bulk], False
        await line.acquire(bulk=False)
        try:
            while not isinstance(result := await self._slot_and_permit(request), Permit):
                if not was_held and result > _NAP:
                    logger.info("Holding %s for %.1f s to spare the server", request.label, result)
                was_held = True
                self.rate_limit.is_bulk_waiting |= request.bulk
                await anyio.sleep(min(result, _NAP))
        finally:
            self.rate_limit.is_bulk_waiting &= not request.bulk
            line.release()
        held.callback(self.slots.release)
        return result, was_held

    async def _slot_and_permit(self, request: Request) -> Permit | float:
        """Or neither, and the seconds to wait. Meanwhile others may use the slot."""
        await self.slots.acquire(bulk=request.bulk)
        result: Permit | float = 0.0
        try:
            self._check_open()
            self.host.check_ban()
            if request.before_send:
                request.before_send()
            result = self.slots.pause_left() or await self.rate_limit.try_start(bulk=request.bulk)
            return result
        finally:
            if not isinstance(result, Permit):
                self.slots.release()

    async def _exchange(
        self, request: Request, read: Reader[T], held: AsyncExitStack, permit: Permit
    ) -> T:
        try:
            try:
                response = await self.pool.open(request)
                reply = Reply(request, response, held.aclose)
                held.push_async_callback(_close, reply, response)
            finally:
                await self.rate_limit.end(permit)
            await reply.check()
            self.slots.recover()
            return await read(reply)
        except (httpx.RequestError, ssl.SSLError) as error:
            raise transfer_error(error, request.url.host) from None


async def _close(reply: Reply, response: httpx.Response) -> None:
    with anyio.CancelScope(shield=True):
        await response.aclose()
        await reply.close()
    # httpx ties the two in a cycle, which would keep the request's body until a collection.
    response.stream = httpx.ByteStream(b"")
