"""Requests to OpenClinica, with a bearer token that is renewed once if refused."""

import logging
import re
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar
from urllib.parse import quote, urlencode

import orjson

from redcap_async.arguments import name_of
from redcap_async.errors import AuthenticationError, BadReplyError, InputError
from redcap_async.openclinica import failures
from redcap_async.openclinica.tokens import Secret, Tokens
from redcap_async.transport.body import Body
from redcap_async.transport.channel import Channel, Read
from redcap_async.transport.gate import Claim
from redcap_async.transport.judging import without_secret
from redcap_async.transport.log_lines import log_resend, logger
from redcap_async.transport.reply import Reply
from redcap_async.transport.request import Request, Urgency
from redcap_async.transport.retry import Resend, resending
from redcap_async.transport.verdict import NO_HISTORY, History, Verdict

T = TypeVar("T")

_PARTICIPANT_IN_URL = re.compile(
    r"(/pages/auth/api/clinicaldata/[^/]+/)[^/]+(?=/[^/]+/[^/?]+\?incl)"
)


@dataclass(frozen=True, repr=False)
class Call:
    """One call of the API, before it has a token. `Request` explains the flags."""

    label: str
    method: str
    path: Sequence[object]
    idempotent: bool
    query: Mapping[str, object] = field(default_factory=dict)
    body: Body | None = None
    accept: str = "*/*"


@dataclass(frozen=True, repr=False)
class Failure:
    """How a call stood when its caller chose not to send it again."""

    verdict: Verdict
    history: History


@dataclass(frozen=True, repr=False)
class Api:
    """One login on one channel. A bulk job works with a copy that has the last two set."""

    channel: Channel
    tokens: Tokens
    bulk: bool = False
    on_resend: Callable[[], None] | None = None

    async def send(self, call: Call, read: Read[T]) -> T:
        """Send a call, again while that is safe and may help, and raise if it fails."""

        async def sent(request: Request) -> T:
            return await self.channel.send(request, read, self._claim(call), self.on_resend)

        return await self._with_token(call, sent)

    async def send_while(
        self, call: Call, read: Read[T], resends: Callable[[History], bool]
    ) -> T | Failure:
        """Send a batch, again for as long as its recovery says. The caller has other cures."""

        async def attempt(request: Request, history: History) -> T | Failure | Resend[History]:
            async with self.channel.turn(self._claim(call)) as turn:
                result = await turn.send(request, read, history)
            if not isinstance(result, Verdict):
                return result
            if isinstance(result.error, AuthenticationError):
                raise result.error
            history = history.after(result)
            if not resends(history):
                return Failure(result, history)
            self.note_resend(f"Retrying {call.label}", result, result.wait)
            return Resend(history, result.wait)

        async def sent(request: Request) -> T | Failure:
            return await resending(partial(attempt, request), NO_HISTORY)

        return await self._with_token(call, sent)

    def note_resend(self, action: str, verdict: Verdict, wait: float) -> None:
        log_resend(action, verdict, wait)
        if self.on_resend:
            self.on_resend()

    async def object(self, call: Call, key: str) -> Any:
        """A JSON object, which must have `key`."""

        async def read(reply: Reply) -> Any:
            content = await reply.json()
            if not isinstance(content, dict) or key not in content:
                raise BadReplyError(f"The server's reply has no {key}.")
            return content

        return await self.send(replace(call, accept="application/json"), read)

    async def _with_token(self, call: Call, send: Callable[[Request], Awaitable[T]]) -> T:
        token = await self.tokens.get()
        try:
            return await send(self._request(call, token))
        except AuthenticationError:
            if not self.tokens.login:
                raise
        logger.warning("Retrying %s with a new token, with no wait, after HTTP 401", call.label)
        return await send(self._request(call, await self.tokens.get(instead_of=token)))

    def _claim(self, call: Call) -> Claim:
        return Claim(call.label, Urgency.BULK if self.bulk else Urgency.SMALL)

    def _request(self, call: Call, token: str) -> Request:
        def judge(status: int, headers: Mapping[str, str], body: bytes) -> Verdict | None:
            verdict = failures.judge(status, headers, body)
            return verdict and without_secret(verdict, token)

        flags = {k: "ny"[v] if isinstance(v, bool) else v for k, v in call.query.items()}
        base = self.channel.url
        path = base.raw_path.decode().rstrip("/") + "/pages/auth/api/"
        path += "/".join(map(_segment, call.path))
        return Request(
            label=call.label,
            method=call.method,
            url=base.copy_with(raw_path=(path + f"?{urlencode(flags)}" * bool(flags)).encode()),
            headers={"Authorization": Secret(f"Bearer {token}"), "Accept": call.accept},
            body=call.body,
            idempotent=call.idempotent,
            writes=call.method != "GET",
            judge=judge,
        )


class Endpoints:
    """The base of each group of the session's methods."""

    _api: Api


def place(study: str, site: str | None) -> list[str]:
    return ["studies", study, *([] if site is None else ["sites", site])]


def json_body(values: Mapping[str, str]) -> Body:
    """Without blanks: the server refuses an empty value, and leaves an absent one unchanged."""
    return Body("application/json", [orjson.dumps({k: v for k, v in values.items() if v})])


def _segment(value: object) -> str:
    text = name_of(value, "An OID or id")
    if text in (".", ".."):
        raise InputError(f"{text!r} cannot be an OID or an id. Check the arguments.")
    return text if text == "*" else quote(text, safe="")


def hide_participants(record: logging.LogRecord) -> bool:
    """A filter for httpx's logger, which writes every URL. Some of ours name a participant."""
    message = record.getMessage()
    if (hidden := _PARTICIPANT_IN_URL.sub(r"\1...", message)) != message:
        record.msg, record.args = hidden, ()
    return True
