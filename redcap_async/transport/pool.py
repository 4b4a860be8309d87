"""The HTTP connections."""

import os
import re
import ssl
from collections.abc import AsyncIterator
from dataclasses import replace
from urllib.parse import urlencode

import anyio
import httpx

from redcap_async.errors import (
    BadReplyError,
    InputError,
    RequestTimeoutError,
    UnreachableError,
    reworded,
)
from redcap_async.transport.body import Upload
from redcap_async.transport.compression import ACCEPTED
from redcap_async.transport.cookies import only_own_cookies
from redcap_async.transport.environment import proxy_for, through_proxy, tls_context
from redcap_async.transport.request import Request
from redcap_async.transport.tasks import in_thread
from redcap_async.transport.verdict import AttemptFailedError, Cause, Verdict

Verify = bool | str | os.PathLike[str] | ssl.SSLContext
Timeout = float | httpx.Timeout | None
DEFAULT_TIMEOUT = 600.0
# Under Apache's 5 s: a write sent as the server hangs up would have an unknown outcome.
_KEEP_ALIVE = 3.0
_LARGE = 2**18


class Pool:
    """Owns a session's HTTP client, which it makes on first use, or borrows the caller's.

    It closes only a client that it made, and follows no redirect.
    """

    def __init__(
        self,
        client: httpx.AsyncClient | None,
        verify: Verify,
        timeout: Timeout,
        *,
        keeps_cookies: bool = False,
    ) -> None:
        """Cookies may be kept only where every request is the same user's."""
        if client is not None and not isinstance(client, httpx.AsyncClient):
            kind = f"{type(client).__module__.partition('.')[0]}.{type(client).__name__}"
            raise InputError(f"http_client must be an httpx.AsyncClient, and this is a {kind}.")
        if client is not None and verify is not True:
            raise InputError("verify has no effect with http_client. Set it on that client.")
        if isinstance(timeout, int | float):
            if timeout <= 0:
                raise InputError("timeout must be above 0 seconds.")
            timeout = httpx.Timeout(timeout, connect=min(timeout, 30.0), pool=None)
        self._client = client
        self._owned = client is None
        self._making = anyio.Lock()
        self._loop: object = None
        self._servers: list[httpx.URL] = []
        self._proxies: dict[str, str] = {}
        self._cookies = httpx.Cookies() if keeps_cookies else None
        self._verify = os.fspath(verify) if isinstance(verify, os.PathLike) else verify
        self._timeout = httpx.Timeout(timeout)

    def serve(self, url: httpx.URL) -> None:
        """Name each server before the first request, so that its proxy can be chosen."""
        self._servers.append(url)

    async def open(self, request: Request) -> httpx.Response:
        client = await self._usable_client()
        with only_own_cookies(client):
            response = await self._send(client, request)
        if self._cookies is not None:
            self._cookies.extract_cookies(response)
        return response

    async def _send(self, client: httpx.AsyncClient, request: Request) -> httpx.Response:
        headers, body = {"Accept-Encoding": ACCEPTED, **request.headers}, request.body
        if body:
            headers |= {"Content-Type": body.content_type, "Content-Length": str(body.size)}
        content = _Tally(body.content()) if body else None
        outgoing = client.build_request(
            request.method,
            request.url,
            headers=headers,
            content=content.stream if content else None,
            timeout=self._timeout,
            cookies=self._cookies,
        )
        if client.params and request.url.query:  # httpx puts those in place of ours
            theirs = [p for p in client.params.multi_items() if p[0] not in request.url.params]
            query = filter(None, (request.url.query, urlencode(theirs).encode()))
            outgoing.url = request.url.copy_with(query=b"&".join(query))
        try:
            return await client.send(outgoing, stream=True, follow_redirects=False)
        except (httpx.ReadError, httpx.WriteError, httpx.RemoteProtocolError, ssl.SSLError) as why:
            taken = content.taken if content else 0
            raise AttemptFailedError(_reset(why, request, taken)) from None
        except Exception as why:
            if verdict := self._explained(why, request.url.host):
                raise AttemptFailedError(verdict) from None
            raise

    async def _usable_client(self) -> httpx.AsyncClient:
        if not self._owned and self._client:
            if self._client.is_closed:
                raise InputError("http_client is closed. Keep it open for as long as the session.")
            return self._client
        if (loop := anyio.lowlevel.current_token()) != self._loop:
            # Connections die with their event loop, as after asyncio.run.
            self._client, self._loop, self._making = None, loop, anyio.Lock()
        if self._client is None:
            async with self._making:
                self._client = self._client or await in_thread(self._make_client)
        return self._client

    def _make_client(self) -> httpx.AsyncClient:
        """Loading certificates and httpx's own modules blocks for tens of milliseconds."""
        limits = httpx.Limits(max_connections=None, keepalive_expiry=_KEEP_ALIVE)
        is_plain = all(url.scheme == "http" and not proxy_for(url) for url in self._servers)
        unused = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # it trusts nobody, and loads nothing
        context = unused if is_plain and self._verify is True else tls_context(self._verify)
        mounts = {}
        for url in self._servers:
            if proxy := proxy_for(url):
                self._proxies[url.host] = proxy[0]
                mounts[f"{url.scheme}://{url.netloc.decode()}"] = through_proxy(
                    *proxy, context, limits
                )
        return httpx.AsyncClient(verify=context, limits=limits, mounts=mounts, trust_env=False)

    def _explained(self, why: Exception, host: str) -> Verdict | None:
        """Judge what the user's own hook or proxy caused."""
        if isinstance(why, httpx.HTTPStatusError):
            error = BadReplyError(
                f"A hook on http_client raised for HTTP {why.response.status_code}, which hides "
                "what the server said. Remove the hook."
            )
            return Verdict(error, Cause.FATAL, may_have_acted=True)
        is_proxys = isinstance(why, httpx.ProxyError) or type(why).__module__.startswith("socksio")
        if host in self._proxies and (
            is_proxys or isinstance(why, httpx.ConnectError | httpx.ConnectTimeout)
        ):
            verdict = transfer_verdict(httpx.ConnectError(str(why) or type(why).__name__), host)
            message = f"{verdict.error} The proxy in {self._proxies[host]} was used."
            return replace(verdict, error=reworded(verdict.error, message))
        return None

    async def close(self) -> None:
        """Drop our own connections. A later request makes new ones."""
        if self._owned and (client := self._client):
            self._client = None
            if self._loop == anyio.lowlevel.current_token():
                with anyio.CancelScope(shield=True):
                    await client.aclose()


class _Tally:
    """How much of a body the connection has taken."""

    def __init__(self, content: bytes | AsyncIterator[bytes]) -> None:
        self.taken = len(content) if isinstance(content, bytes) else 0
        self.stream = content if isinstance(content, bytes) else self._counted(content)

    async def _counted(self, blocks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
        async for block in blocks:
            self.taken += len(block)
            yield block


def _reset(why: Exception, request: Request, taken: int) -> Verdict:
    """Judge a connection that closed with no reply, when it had taken so many bytes."""
    body = request.body
    message = f"The connection to {request.url.host} closed with no reply ({type(why).__name__})."
    if body and (body.size > _LARGE or any(isinstance(part, Upload) for part in body.parts)):
        message += (
            f" A likely cause is the request's size, {body.size / 2**20:.2g} MB: a gateway may "
            "hang up at its limit. Send less, or have that limit raised."
        )
    # The last block that the connection took may be all that the server still lacked.
    was_cut = bool(body and taken and body.size - taken > _LARGE)
    is_harmless = was_cut and request.needs_whole_body
    return Verdict(BadReplyError(message), Cause.RESET, may_have_acted=not is_harmless)


def transfer_verdict(error: httpx.RequestError | ssl.SSLError, host: str) -> Verdict:
    """Judge an error of the network."""
    if isinstance(
        error, httpx.ConnectError | httpx.ConnectTimeout | httpx.PoolTimeout | httpx.ProxyError
    ):
        if re.search(r"(?i)key usage|key identifier|not marked critical", str(error)):
            message = (
                f"A certificate of {host} or its authority lacks an extension that Python demands "
                f"from version 3.13 ({error}). Have it issued anew, or pass as verify= an "
                "ssl.SSLContext whose verify_flags lack ssl.VERIFY_X509_STRICT."
            )
            return Verdict(UnreachableError(message), Cause.FATAL, may_have_acted=False)
        if "CERTIFICATE_VERIFY_FAILED" in str(error):
            message = (
                f"The TLS certificate of {host} is not trusted ({error}). If your institution "
                "has its own certificate authority, pass its file as verify= or in SSL_CERT_FILE."
            )
            return Verdict(UnreachableError(message), Cause.FATAL, may_have_acted=False)
        message = (
            f"Cannot connect to {host} ({str(error) or type(error).__name__}). "
            "Check the URL, the network and any VPN."
        )
        return Verdict(UnreachableError(message), Cause.OUTAGE, may_have_acted=False)
    if isinstance(error, httpx.TimeoutException):
        message = f"{host} did not answer in time. Raise timeout, or ask for less."
        return Verdict(RequestTimeoutError(message), Cause.TIMEOUT, may_have_acted=True)
    # A protocol error can quote what was sent, so only its kind is given.
    message = f"The connection to {host} broke before the reply was whole ({type(error).__name__})."
    return Verdict(BadReplyError(message), Cause.GARBLED, may_have_acted=True)
