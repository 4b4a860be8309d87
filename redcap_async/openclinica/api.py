"""Requests to OpenClinica, with a bearer token that is renewed once if refused."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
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
from redcap_async.transport.log_lines import logger
from redcap_async.transport.reply import Reply
from redcap_async.transport.request import Request, Urgency
from redcap_async.transport.verdict import Verdict

T = TypeVar("T")

_PARTICIPANT_IN_URL = re.compile(
    r"(/pages/auth/api/clinicaldata/[^/]+/)[^/]+(?=/[^/]+/[^/?]+\?incl)"
)


@dataclass(frozen=True, repr=False)
class Call:
    label: str
    method: str
    path: Sequence[object]
    idempotent: bool
    query: Mapping[str, object] = field(default_factory=dict)
    body: Body | None = None
    accept: str = "*/*"
    bulk: bool = False


@dataclass(frozen=True, repr=False)
class Api:
    channel: Channel
    tokens: Tokens

    async def send(self, call: Call, read: Read[T]) -> T:
        token = await self.tokens.get()
        claim = Claim(call.label, Urgency.BULK if call.bulk else Urgency.SMALL)
        try:
            return await self.channel.send(self._request(call, token), read, claim)
        except AuthenticationError:
            if not self.tokens.login:
                raise
        logger.warning("Retrying %s with a new token, with no wait, after HTTP 401", call.label)
        token = await self.tokens.get(instead_of=token)
        return await self.channel.send(self._request(call, token), read, claim)

    async def object(self, call: Call, key: str) -> Any:
        """A JSON object, which must have `key`."""

        async def read(reply: Reply) -> Any:
            content = await reply.json()
            if not isinstance(content, dict) or key not in content:
                raise BadReplyError(f"The server's reply has no {key}.")
            return content

        return await self.send(replace(call, accept="application/json"), read)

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
