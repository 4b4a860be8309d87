"""What both sandboxes share: faults, counters, and being reached with or without a socket."""

import random
import secrets
import socket
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import unquote

import anyio
import httpx
import python_multipart  # noqa: F401  (starlette would miss it only at the first upload)
import uvicorn
from starlette.requests import ClientDisconnect, Request
from starlette.types import Receive, Scope, Send

from redcap_async.errors import InputError
from redcap_async.testing.clock import Clock
from redcap_async.testing.faults import Counters, Faults, Traffic, draw

_TABS_PAGE = (
    "<!DOCTYPE html><html><head><title>REDCap</title></head><body>Please do not open "
    "multiple browser tabs of the same REDCap page.</body></html>"
)
_DATABASE_DOWN = (
    "The hostname (db) / username (redcap) / password (XXXXXX) combination could not connect "
    "to the MySQL server."
)
_BANNED = "Your IP address has been banned due to suspected abuse."


@dataclass(frozen=True, repr=False)
class Answer:
    """A reply, before any fault or delay is applied to it."""

    body: bytes = b""
    status: int = 200
    content_type: str = "text/html; charset=utf-8"
    headers: dict[str, str] = field(default_factory=dict)
    cells: int = 0
    """How much work it was, for simulated latency."""


# Does the request's work. The argument is dice to drop records with, if that is the fault.
Work = Callable[[random.Random | None], Answer]


class Server:
    """An ASGI application."""

    def __init__(self, faults: Faults | None, clock: Clock | None = None) -> None:
        self._clock = clock or Clock()
        self._lock = threading.RLock()
        self._counters = Counters()
        self._host = f"sandbox-{secrets.token_hex(6)}.invalid"
        self.faults = faults or Faults()

    @property
    def faults(self) -> Faults:
        """Setting this starts the seed again and lifts any ban."""
        return self._faults

    @faults.setter
    def faults(self, faults: Faults) -> None:
        self._faults = faults
        self._dice = random.Random(faults.seed)
        self._banned = False
        self._free_at = [0.0] * (faults.workers or 0)

    @property
    def traffic(self) -> Traffic:
        return replace(self._counters.traffic)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return
        try:
            answer, fault = await self._respond(Request(scope, receive))
        except ClientDisconnect:
            return
        if fault == "stall":
            with anyio.move_on_after(self._faults.stall_seconds):
                await receive()  # returns when the client hangs up
        if fault not in ("refused", "lost_reply"):
            size = len(answer.body) + (fault == "cut_body")
            headers = {"content-type": answer.content_type, "content-length": str(size)}
            raw = [(k.encode(), v.encode()) for k, v in (headers | answer.headers).items()]
            await send({"type": "http.response.start", "status": answer.status, "headers": raw})
            more = fault == "cut_body"
            await send({"type": "http.response.body", "body": answer.body, "more_body": more})
            if not more:
                return
        # ASGI cannot hang up, so this reaches for uvicorn's connection.
        if not (connection := getattr(getattr(send, "__self__", None), "transport", None)):
            raise _broken(fault)
        connection.close()
        await receive()

    async def _prepare(self, request: Request) -> Work:
        raise NotImplementedError

    async def _respond(self, request: Request) -> tuple[Answer, str | None]:
        """The answer, and any fault that is left for the connection to act out."""
        with self._lock:
            faults, dice = self._faults, self._dice
            recent = self._counters.arrive(time.monotonic())
            self._banned |= faults.ban_above is not None and recent > faults.ban_above
            fault = draw(faults, dice)
            self._counters.traffic.faults += fault is not None
        try:
            work = await self._prepare(request)
            with self._lock:
                if self._banned:
                    return Answer(_BANNED.encode(), 403), None
                answer, fault = _act(work, fault, dice)
                delay = self._book_worker(answer.cells * faults.seconds_per_cell)
            await anyio.sleep(delay)
            return replace(
                answer, headers={"date": self._clock.date_header()} | answer.headers
            ), fault
        finally:
            with self._lock:
                self._counters.leave()

    def _book_worker(self, seconds: float) -> float:
        if not self._free_at:
            return seconds
        now = time.monotonic()
        self._free_at.sort()
        self._free_at[0] = max(now, self._free_at[0]) + seconds
        return self._free_at[0] - now

    def _client_options(self, options: Mapping[str, object]) -> dict[str, Any]:
        client = httpx.AsyncClient(transport=_Direct(self))
        return {"requests_per_minute": None, "http_client": client, **options}

    @contextmanager
    def _listen(self, port: int) -> Iterator[str]:
        # Only with the protocol named does asyncio turn off Nagle's delay.
        with socket.socket(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_TCP) as listener:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            try:
                listener.bind(("127.0.0.1", port))
            except (OSError, OverflowError) as error:
                raise InputError(f"Port {port} cannot be used ({error}). Choose another.") from None
            listener.listen(1024)
            config = uvicorn.Config(
                self,
                interface="asgi3",
                lifespan="off",
                ws="none",
                proxy_headers=False,
                date_header=False,
                log_config=None,
                timeout_graceful_shutdown=1,
            )
            server = uvicorn.Server(config)
            thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
            origin = f"http://127.0.0.1:{listener.getsockname()[1]}"
            thread.start()
            try:
                yield origin
            finally:
                server.should_exit = True
                thread.join()


def _act(work: Work, fault: str | None, dice: random.Random) -> tuple[Answer, str | None]:
    if fault == "refused":
        return Answer(), fault
    if fault == "too_many_requests":
        return Answer(b"Too Many Requests", 429, headers={"retry-after": "0"}), None
    if fault in ("html_page", "database_down"):
        return Answer((_TABS_PAGE if fault == "html_page" else _DATABASE_DOWN).encode()), None
    if fault == "server_error":
        if dice.random() < 0.5:
            work(None)
        page = b"<html><title>Server error</title></html>"
        return Answer(page, dice.choice([500, 502, 503, 504])), None
    answer = work(dice if fault == "dropped_records" else None)
    if fault == "empty_reply":
        return replace(answer, body=b"") if answer.cells else answer, None
    if fault != "cut_body":
        return answer, fault
    cut = replace(answer, body=answer.body[: dice.randrange(len(answer.body) or 1)])
    # A gateway may pass a cut table on as if whole. In a file or a bare word nothing could tell.
    hidden = answer.cells and answer.status == 200 and dice.random() < 0.5
    return cut, None if hidden else fault


def _broken(fault: str | None) -> httpx.TransportError:
    if fault == "refused":
        return httpx.ConnectError("Connection refused")
    return httpx.RemoteProtocolError("The sandbox closed the connection")


class _Direct(httpx.AsyncBaseTransport):
    """Unlike httpx's ASGI transport, this can fail and time out as a socket does."""

    def __init__(self, server: Server) -> None:
        self._server = server

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        body = await request.aread()

        async def receive() -> dict[str, Any]:
            return {"type": "http.request", "body": body}

        path = request.url.raw_path.partition(b"?")[0]
        scope = {
            "type": "http",
            "method": request.method,
            "scheme": request.url.scheme,
            "path": unquote(path.decode()),
            "raw_path": path,
            "query_string": request.url.query,
            "headers": [(name.lower(), value) for name, value in request.headers.raw],
        }
        answer, fault = await self._server._respond(Request(scope, receive))
        if fault == "stall":
            patience = request.extensions.get("timeout", {}).get("read")
            with anyio.move_on_after(patience) as waited:
                await anyio.sleep(self._server.faults.stall_seconds)
            if waited.cancelled_caught:
                raise httpx.ReadTimeout("The sandbox did not answer")
        elif fault in ("refused", "lost_reply", "cut_body"):
            raise _broken(fault)
        headers = {"content-type": answer.content_type} | answer.headers
        raw = [(name.encode(), value.encode()) for name, value in headers.items()]
        return httpx.Response(answer.status, headers=raw, content=answer.body)
