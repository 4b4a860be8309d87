"""The way to one server, shared by a session and its siblings."""

import ssl
import time
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from functools import partial
from typing import TypeVar

import anyio
import httpx

from redcap_async.errors import BannedError, InputError, RedcapError, ServerBusyError
from redcap_async.transport.attempt_failure import Failure
from redcap_async.transport.host import host_of
from redcap_async.transport.pool import Pool, transfer_error
from redcap_async.transport.reply import Reply
from redcap_async.transport.request import Request
from redcap_async.transport.retry import Attempts, RetryPolicy, logger
from redcap_async.transport.slots import Slots
from redcap_async.transport.tasks import Tasks

T = TypeVar("T")
Reader = Callable[[Reply], Awaitable[T]]

# Waits are taken in steps of this long, so that a ban ends them promptly.
_NAP = 1.0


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
        self._window = self.host.logins if logins else self.host.requests
        self._requests_per_minute = requests_per_minute
        self._closed = False

    async def close(self) -> None:
        self._closed = True
        self.host.leave(self)
        try:
            await self.tasks.stop()
        finally:
            await self.pool.close()

    async def send(self, request: Request, read: Reader[T]) -> T:
        """`read` runs inside the retry loop, so a reply that it refuses is asked for again."""
        attempts = Attempts(self.retry, request)
        return await attempts.run(partial(self._attempt, request, read, attempts))

    async def try_once(self, request: Request, read: Reader[T], earlier: int) -> T | Failure:
        """For a caller that decides itself what follows. It has tried `earlier` times before."""
        attempts = Attempts(self.retry, request, earlier)
        return await attempts.once(partial(self._attempt, request, read, attempts))

    async def _attempt(self, request: Request, read: Reader[T], attempts: Attempts) -> T:
        async with AsyncExitStack() as held:
            await self._take_turn(request, held)
            if request.on_send:
                try:
                    await request.on_send()
                    self._check_open()
                except BaseException:
                    self._window.end()
                    raise
            sent_at = time.monotonic()
            try:
                return await self._exchange(request, read, held)
            except RedcapError as error:
                # Before the slot is freed, so that the next request already knows.
                wait = attempts.failed(error, sent_at)
                if isinstance(error, ServerBusyError):
                    self.slots.slow_down(wait)
                elif isinstance(error, BannedError):
                    self.host.ban(error)
                raise

    def _check_open(self) -> None:
        if self._closed:
            raise InputError("The session is closed. Make calls inside its `async with` block.")

    async def _take_turn(self, request: Request, held: AsyncExitStack) -> None:
        await anyio.lowlevel.checkpoint_if_cancelled()
        for slots in filter(None, (request.lane, self.slots)):
            await slots.acquire(bulk=request.bulk)
            held.callback(slots.release)
        announced = False
        while True:
            self._check_open()
            self.host.check_ban()
            if request.before_send:
                request.before_send()
            wait = self.slots.pause_left() or self._window.try_start(self._requests_per_minute)
            if not wait:
                return
            if not announced and wait > _NAP:
                logger.info("Holding %s for %.1f s to spare the server", request.label, wait)
                announced = True
            await anyio.sleep(min(wait, _NAP))

    async def _exchange(self, request: Request, read: Reader[T], held: AsyncExitStack) -> T:
        try:
            try:
                response = await self.pool.open(request)
            finally:
                self._window.end()
            reply = Reply(request, response, held.aclose)
            held.push_async_callback(_close, reply, response)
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
