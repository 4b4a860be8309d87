"""One token for all tasks, renewed shortly before it ends."""

import base64
import copy
import re
import time
from collections.abc import Mapping
from typing import SupportsIndex

import anyio
import httpx
import orjson

from redcap_async.errors import AuthenticationError, BadReplyError, InputError, RedcapError
from redcap_async.openclinica import failures
from redcap_async.transport.address import checked_token
from redcap_async.transport.body import Body
from redcap_async.transport.channel import Channel
from redcap_async.transport.judging import without_secret
from redcap_async.transport.reply import Reply
from redcap_async.transport.request import Request
from redcap_async.transport.verdict import Cause, Verdict

LOGINS_PER_MINUTE = 2
_MARGIN = 300
_USABLE_FOR = 4 * 3600 - _MARGIN
_REFUSAL_MEMORY = 60.0


class Secret(str):
    """A password or a token. No repr shows it, so no traceback that lists locals does."""

    def __repr__(self) -> str:
        return "<secret>"

    def __getitem__(self, key: SupportsIndex | slice) -> "Secret":
        """Some tracebacks cut a long text short before they show it."""
        return Secret(super().__getitem__(key))


def hidden(text: str | None) -> str | None:
    return Secret(text) if isinstance(text, str) else text


def usable_token(token: str) -> Secret:
    try:
        return Secret(checked_token(token))
    except InputError as error:
        raise error.with_traceback(None) from None  # The check's own frame holds the token.


def token_address(server: httpx.URL) -> httpx.URL:
    # Only for OpenClinica's own domain: a guess elsewhere would send the password to a stranger.
    if not server.host.endswith(".openclinica.io"):
        raise InputError("The token address cannot be derived from this URL. Pass token_url=.")
    subdomain = server.host.partition(".")[0]
    return httpx.URL(f"https://{subdomain}.build.openclinica.io/user-service/api/oauth/token")


class Login:
    """The only holder of the password."""

    def __init__(self, channel: Channel, username: str, password: str) -> None:
        self.channel = channel
        self._username = username
        self._password = Secret(password)

    async def fetch(self) -> Secret:
        credentials = {"username": self._username, "password": self._password}
        request = Request(
            label="token",
            url=self.channel.url,
            body=Body("application/json", [orjson.dumps(credentials)]),
            idempotent=True,
            judge=self._judge,
        )
        return await self.channel.send(request, _read_token)

    def _judge(self, status: int, headers: Mapping[str, str], body: bytes) -> Verdict | None:
        if status in (400, 401, 403):
            refusal = AuthenticationError(
                f"{self.channel.url.host} did not accept the username and password. Check them, "
                "and token_url.",
                status=status,
            )
            return Verdict(refusal, Cause.FATAL, may_have_acted=False)
        if not failures.judge(status, headers, body):
            return None
        # It is judged again without the body, which may echo the password in any escaping.
        verdict = failures.judge(status, headers, b"<html>")
        return verdict and without_secret(verdict, self._password)


async def _read_token(reply: Reply) -> Secret:
    text = Secret(await reply.text())
    match = re.fullmatch(r'"?([\w.+/=~-]+)"?', text) or re.search(r'token"\s*:\s*"([^"\s]+)"', text)
    if not match:
        raise BadReplyError("The token address did not answer with a token. Check token_url.")
    return Secret(match[1])


def _seconds_left(token: str) -> float:
    """By a JWT's `exp`. Any other token lasts until it is refused."""
    try:
        claims = orjson.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))
        return float(claims["exp"]) - time.time()
    except (ValueError, LookupError, TypeError):
        return float("inf")


class Tokens:
    """Owns the session's token. At most one login runs at a time, and all who wait share it."""

    def __init__(self, token: Secret | None, login: Login | None) -> None:
        self.login = login
        self._token = token
        self._good_until = time.monotonic() + _seconds_left(token) - _MARGIN if token else 0.0
        self._lock = anyio.Lock()
        self._failure: tuple[float, RedcapError] | None = None

    async def get(self, *, instead_of: str | None = None) -> str:
        """`instead_of` is a token that the server has just refused."""
        asked = time.monotonic()
        async with self._lock:
            stale = self._token == instead_of or time.monotonic() >= self._good_until
            if stale and self.login:
                # Those who waited on a failed login share its error, not each log in again.
                if self._failure and asked <= self._failure[0]:
                    raise copy.copy(self._failure[1])
                try:
                    self._token = await self.login.fetch()
                except RedcapError as error:
                    memory = _REFUSAL_MEMORY * isinstance(error, AuthenticationError)
                    self._failure = time.monotonic() + memory, copy.copy(error)
                    raise
                self._good_until = time.monotonic() + _USABLE_FOR
            return self._token or ""
