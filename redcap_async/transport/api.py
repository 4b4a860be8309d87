"""REDCap's one endpoint: a form goes in, and rows, text or a file come out."""

import copy
import re
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Mapping
from contextlib import AbstractAsyncContextManager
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
    reworded,
)
from redcap_async.formats.base import Parser
from redcap_async.formats.json import JsonParser
from redcap_async.transport import judging
from redcap_async.transport.address import api_advice
from redcap_async.transport.body import encode_form
from redcap_async.transport.channel import Channel, Read, Turn
from redcap_async.transport.gate import Claim
from redcap_async.transport.log_lines import log_resend
from redcap_async.transport.reply import Reply, parse_pieces
from redcap_async.transport.request import Request, Urgency
from redcap_async.transport.retry import backoff
from redcap_async.transport.slots import Slots
from redcap_async.transport.spooling import parse_spool, spool
from redcap_async.transport.verdict import Cause, History, Verdict

T = TypeVar("T")

# Long enough to stop all queued work; short enough to notice restored rights.
_REFUSAL_MEMORY = 60.0
_STOCK_POST_LIMIT = 8 * 2**20
_LOWEST_POST_LIMIT = 2**20
_SUPER_TOKEN_LENGTH = 64


@dataclass(frozen=True, repr=False)
class Call:
    """One call of REDCap's API, before it has a token. `Request` explains the flags."""

    params: Mapping[str, object]
    idempotent: bool
    writes: bool
    splittable: bool = False
    judge: Callable[[int, Mapping[str, str], bytes, judging.Sent], Verdict | None] = (
        judging.judge_redcap
    )
    query: str | None = None
    multipart: bool = False

    @property
    def label(self) -> str:
        """Name the call in logs and spans, with no ids or values."""
        content, action = self.params.get("content"), self.params.get("action")
        if not action and self.writes:
            action = "import"
        elif not action and content == "record":
            action = "export"
        return " ".join(str(word) for word in (content or "module", action) if word)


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
    """Whether any call with it has succeeded."""
    refusal: tuple[float, AuthenticationError] | None = None
    """Until when calls with it fail unsent, and with what error."""


@dataclass(frozen=True, repr=False)
class Api:
    """One token on one channel: it turns calls into requests, and replies into values.

    A bulk job works with a copy that has `bulk`, and perhaps `lane` and the two hooks, set. All
    copies share what the server has said of each token.
    """

    channel: Channel
    token: str | None
    bulk: bool = False
    lane: Slots | None = None
    on_resend: Callable[[], None] | None = None
    on_hold: Callable[[float], None] | None = None
    _standings: dict[str | None, _Standing] = field(default_factory=dict)

    async def send(self, call: Call, read: Read[T]) -> T:
        """Send a call, again while that is safe and may help, and raise if it fails."""
        return await self.channel.send(self.request(call), read, self._claim(call), self.on_resend)

    async def attempt(self, call: Call, read: Read[T], history: History) -> T | Verdict:
        """Send a call once, for a caller that decides itself what follows a failure."""
        request = self.request(call)
        async with self.turn(call) as turn:
            return await turn.send(request, read, history)

    def turn(
        self, call: Call, check: Callable[[], None] | None = None, *, merges: bool = False
    ) -> AbstractAsyncContextManager[Turn]:
        """Wait until a call like this one may leave. `check` may raise to end the wait."""
        claim = self._claim(call, check)
        return self.channel.turn(replace(claim, urgency=Urgency.MERGING) if merges else claim)

    def note_resend(self, action: str, verdict: Verdict, wait: float) -> None:
        """Log and count a resend that the caller has decided on."""
        log_resend(action, verdict, wait)
        if self.on_resend:
            self.on_resend()

    def short_reply(self, error: RedcapError, *, failures: int, writes: bool = False) -> Verdict:
        """Judge a good reply that lacks something. After no failures, there is no wait."""
        wait = backoff(self.channel.retry, failures) if failures else 0.0
        return Verdict(error, Cause.SHORT, may_have_acted=writes, wait=wait)

    def request(self, call: Call) -> Request:
        if self.token is None and "token" not in call.params:
            raise InputError(
                "This session has no token, and the call needs one. If the token came from an "
                "environment variable, that is not set. Set it, or use with_token."
            )
        params = {"token": self.token, "returnFormat": "json", **call.params}
        body = encode_form(params, multipart=call.multipart)

        def judge(status: int, headers: Mapping[str, str], content: bytes) -> Verdict | None:
            if verdict := call.judge(status, headers, content, call.params.values()):
                if self._standing.accepted:
                    verdict = judging.as_a_firewalls(verdict, status, content)
                return self._in_light_of_the_token(verdict, body.size)
            self._standing.accepted = True
            return None

        url = self.channel.url
        return Request(
            label=call.label,
            url=url.copy_with(query=call.query.encode()) if call.query else url,
            body=body,
            idempotent=call.idempotent,
            writes=call.writes,
            splittable=call.splittable,
            needs_whole_body="data" in call.params and call.params.get("format") == "json",
            judge=judge,
            judge_tail=judging.judge_tail if call.judge is judging.judge_redcap else None,
        )

    async def rows(self, call: Call) -> list[Any]:
        """A JSON array of objects."""

        async def read(reply: Reply) -> list[Any]:
            reply.refuse_if_empty()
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
        return int(await self.text(call, r'(?:\{\s*"count"\s*:\s*)?"?(\d{1,18})"?(?:\s*\})?'))

    async def nothing(self, call: Call) -> None:
        await self.text(call, r"|1|true|\[.*\]|\{.*\}")

    async def spooled(self, call: Call, file: IO[bytes]) -> None:
        """Fetch rows of any size into `file`, and ask again while they are visibly cut."""

        async def read(reply: Reply) -> None:
            is_json = call.params.get("format") == "json"
            if is_json:
                reply.refuse_if_empty()
            await reply.save(file)
            if is_json and not re.search(rb"[\[}]\s*\]\s*\Z", reply.tail):
                raise BadReplyError("The server's reply is cut short.")

        await self.send(call, read)

    async def stream(self, call: Call, parser: Parser[T]) -> AsyncGenerator[list[T], None]:
        with spool() as file:
            await self.spooled(call, file)
            async for items in parse_spool(parser, file):
                yield items

    @property
    def _standing(self) -> _Standing:
        return self._standings.setdefault(self.token, _Standing())

    def _claim(self, call: Call, also: Callable[[], None] | None = None) -> Claim:
        def check() -> None:
            if (refusal := self._standing.refusal) and time.monotonic() < refusal[0]:
                raise copy.copy(refusal[1])
            if also:
                also()

        urgency = Urgency.BULK if self.bulk else Urgency.SMALL
        return Claim(call.label, urgency, self.lane, check, self.on_hold)

    def _in_light_of_the_token(self, verdict: Verdict, size: int) -> Verdict:
        """The same reply can mean different things, by whether the token has worked before."""
        if self.token:
            verdict = judging.without_secret(verdict, self.token)
        error, standing = verdict.error, self._standing
        is_lost = (
            isinstance(error, BadReplyError | RedirectError) or getattr(error, "status", 0) == 404
        )
        if is_lost and not standing.accepted:
            return replace(verdict, error=reworded(error, f"{error}{api_advice(self.channel.url)}"))
        if not isinstance(error, AuthenticationError) or error.status == 401:
            return verdict
        # Past post_max_size, PHP hands REDCap an empty form, so the token seems to be missing.
        if size > (_LOWEST_POST_LIMIT if standing.accepted else _STOCK_POST_LIMIT):
            too_large = TooLargeError(
                f"REDCap saw no valid token in a request of {size / 2**20:.1f} MB. That is how PHP "
                "treats one over its post_max_size: send less, or have that limit raised.",
                status=error.status,
            )
            return Verdict(too_large, Cause.TOO_BIG, may_have_acted=False)
        # A super token is refused by every method but a few, and is still good for those.
        if len(self.token or "") != _SUPER_TOKEN_LENGTH:
            standing.refusal = time.monotonic() + _REFUSAL_MEMORY, copy.copy(error)
        return verdict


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


def _as_json(call: Call) -> Call:
    return replace(call, params={**call.params, "format": "json"})
