"""REDCap's one endpoint: a form goes in, and rows, text or a file come out."""

import copy
import re
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import IO, Any, TypeVar

from redcap_async.errors import (
    ApiError,
    AuthenticationError,
    BadReplyError,
    BannedError,
    InputError,
    RedcapError,
    RedirectError,
    ServerError,
    TooLargeError,
)
from redcap_async.formats.base import Parser
from redcap_async.formats.json import JsonParser
from redcap_async.transport import judging
from redcap_async.transport.address import api_advice
from redcap_async.transport.body import encode_form
from redcap_async.transport.channel import Channel, Reader
from redcap_async.transport.reply import Reply, parse_pieces
from redcap_async.transport.request import Request
from redcap_async.transport.slots import Slots
from redcap_async.transport.spooling import parse_spool, spool
from redcap_async.transport.verdict import Cause, Failure

T = TypeVar("T")

# Long enough to stop all queued work; short enough to notice restored rights.
_REFUSAL_MEMORY = 60.0
_NOT_DESIGN = ("record", "file", "fileRepository", None)
_STOCK_POST_LIMIT = 8 * 2**20
_LOWEST_POST_LIMIT = 2**20


@dataclass(frozen=True, repr=False)
class Call:
    params: Mapping[str, object]
    idempotent: bool
    writes: bool
    splittable: bool = False
    judge: Callable[[int, Mapping[str, str], bytes, judging.Sent], RedcapError | None] = (
        judging.judge_redcap
    )
    query: str | None = None
    multipart: bool = False
    before_send: Callable[[], None] | None = None
    on_send: Callable[[], Awaitable[None]] | None = None
    settle: "Callable[[int], Call] | None" = None
    calls: Sequence[object] = ()


def reading(content: str, **params: object) -> Call:
    """A call that changes nothing."""
    return Call({"content": content, **params}, idempotent=True, writes=False)


def writing(content: str, *, idempotent: bool, **params: object) -> Call:
    """A call that changes something. It must say whether sending it twice is harmless."""
    return Call({"content": content, **params}, idempotent=idempotent, writes=True)


@dataclass(repr=False)
class _Standing:
    """What the server has said of one token."""

    accepted: bool = False
    refusal: tuple[float, AuthenticationError] | None = None
    project: str | None = None
    sees_ids: bool | None = None
    """Whether its exports have the records' own ids, neither hashed nor withheld."""


@dataclass(repr=False)
class Shared:
    """What the calls of a session and its siblings have in common. `bulk` gives it meaning."""

    standings: dict[str | None, _Standing] = field(default_factory=dict)
    designs: dict[Hashable, Any] = field(default_factory=dict)
    lines: dict[Hashable, Any] = field(default_factory=dict)
    writers: list[Any] = field(default_factory=list)


@dataclass(frozen=True, repr=False)
class Api:
    """One token on one channel. Bulk calls use a copy with the later fields set."""

    channel: Channel
    token: str | None
    shared: Shared = field(default_factory=Shared)
    bulk: bool = False
    lane: Slots | None = None
    on_retry: Callable[[], None] | None = None

    @property
    def standing(self) -> _Standing:
        return self.shared.standings.setdefault(self.token, _Standing())

    async def send(self, call: Call, read: Reader[T]) -> T:
        try:
            return await self.channel.send(self._request(call), read)
        finally:
            if call.writes and call.params.get("content") not in _NOT_DESIGN:
                self.shared.designs.clear()  # of all tokens, since several may be one project's

    async def try_once(self, call: Call, read: Reader[T], earlier: Sequence[Cause]) -> T | Failure:
        return await self.channel.try_once(self._request(call), read, earlier)

    def _request(self, call: Call) -> Request:
        if self.token is None and "token" not in call.params:
            raise InputError("This session has no token, and the call needs one. Use with_token.")
        standing = self.standing
        params = {"token": self.token, "returnFormat": "json", **call.params}
        body = encode_form(params, multipart=call.multipart)

        def judge(status: int, headers: Mapping[str, str], content: bytes) -> RedcapError | None:
            error = call.judge(status, headers, content, call.params.values())
            standing.accepted |= error is None
            return error and self._explain(error, standing, body.size)

        def before_send() -> None:
            if standing.refusal and time.monotonic() < standing.refusal[0]:
                raise copy.copy(standing.refusal[1])
            if call.before_send:
                call.before_send()

        def settle(room: int) -> Request:
            return self._request(call.settle(room) if call.settle else call)

        url, content = self.channel.url, call.params.get("content")
        implied = "import" if call.writes else "export" * (content == "record")
        names = content or "module", call.params.get("action") or implied
        return Request(
            label=" ".join(str(name) for name in names if name),
            url=url.copy_with(query=call.query.encode()) if call.query else url,
            body=body,
            idempotent=call.idempotent,
            writes=call.writes,
            splittable=call.splittable,
            needs_whole_body="data" in call.params and call.params.get("format") == "json",
            judge=judge,
            judge_tail=judging.judge_tail if call.judge is judging.judge_redcap else None,
            bulk=self.bulk,
            lane=self.lane,
            before_send=before_send,
            on_send=call.on_send,
            on_retry=self.on_retry,
            settle=settle if call.settle else None,
            calls=call.calls,
        )

    async def rows(self, call: Call) -> list[Any]:
        """A JSON array of objects."""

        async def read(reply: Reply) -> list[Any]:
            refuse_empty(reply)
            return await parse_pieces(JsonParser(), await reply.pieces())

        return await self.send(_as_json(call), read)

    async def rows_if_allowed(self, call: Call) -> list[Any] | None:
        return await unless_refused(self.rows(call))

    async def one(self, call: Call) -> Any:
        """A JSON object, bare or alone in an array."""

        async def read(reply: Reply) -> Any:
            value = await reply.json()
            value = value[0] if isinstance(value, list) and len(value) == 1 else value
            if not isinstance(value, dict):
                raise BadReplyError("The server's reply is not the one object that was expected.")
            return value

        return await self.send(_as_json(call), read)

    async def text(self, call: Call, pattern: str) -> str:
        """A short reply, which must match: status 200 alone proves nothing."""

        async def read(reply: Reply) -> str:
            if match := re.fullmatch(pattern, await reply.text()):
                return match[match.lastindex or 0]
            raise BadReplyError("The server's reply is not in the form that this call gives.")

        return await self.send(call, read)

    async def count(self, call: Call) -> int:
        return int(await self.text(call, r'(?:\{\s*"count"\s*:\s*)?"?(\d+)"?(?:\s*\})?'))

    async def nothing(self, call: Call) -> None:
        await self.text(call, r"|1|true|\[.*\]|\{.*\}")

    async def spooled(self, call: Call, file: IO[bytes]) -> None:
        """Fetch rows of any size into `file`, and ask again while they are visibly cut."""

        async def read(reply: Reply) -> None:
            is_json = call.params.get("format") == "json"
            if is_json:
                refuse_empty(reply)
            await reply.save(file)
            if is_json and not re.search(rb"[\[}]\s*\]\s*\Z", reply.tail):
                raise BadReplyError("The server's reply is cut short.")

        await self.send(call, read)

    async def stream(self, call: Call, parser: Parser[T]) -> AsyncGenerator[list[T], None]:
        with spool() as file:
            await self.spooled(call, file)
            async for items in parse_spool(parser, file):
                yield items

    def _explain(self, error: RedcapError, standing: _Standing, size: int) -> RedcapError:
        is_lost = (
            isinstance(error, BadReplyError | RedirectError) or getattr(error, "status", 0) == 404
        )
        if is_lost and not standing.accepted:
            error.args = (f"{error}{api_advice(self.channel.url)}",)
        if self.token:
            judging.scrub(error, self.token)
        if not isinstance(error, AuthenticationError) or error.status == 401:
            return error
        # Past post_max_size, PHP hands REDCap an empty form, so the token seems to be missing.
        if size > (_LOWEST_POST_LIMIT if standing.accepted else _STOCK_POST_LIMIT):
            return TooLargeError(
                f"REDCap saw no valid token in a request of {size / 2**20:.1f} MB. That is how PHP "
                "treats one over its post_max_size: send less, or have that limit raised.",
                status=error.status,
            )
        # A super token is refused by every method but a few, and is still good for those.
        if len(self.token or "") != 64:
            standing.refusal = time.monotonic() + _REFUSAL_MEMORY, copy.copy(error)
        return error


async def unless_refused(pending: Awaitable[T]) -> T | None:
    """None where the server refuses this call but would take others."""
    try:
        return await pending
    except ApiError as error:
        if not is_refusal(error):
            raise
        return None


def is_refusal(error: RedcapError) -> bool:
    """A plain no to this one request, as opposed to a failure or a no to all requests."""
    return isinstance(error, ApiError) and not isinstance(
        error, AuthenticationError | BannedError | ServerError | TooLargeError
    )


def refuse_empty(reply: Reply) -> None:
    if not reply.head.strip():
        error = judging.out_of_memory(
            "The server sent an empty reply, as REDCap does when it runs out of memory. "
            "Ask for less at a time.",
            reply.status,
        )
        error._transient = True  # it may also be a reply that was cut at its first byte
        raise error


def _as_json(call: Call) -> Call:
    return replace(call, params={**call.params, "format": "json"})
