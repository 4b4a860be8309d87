"""The HTTP connections."""

import functools
import os
import ssl
from collections.abc import AsyncIterator

import anyio
import httpx
from anyio import to_thread

from redcap_async.errors import (
    BadReplyError,
    InputError,
    RequestTimeoutError,
    TransferError,
    UnreachableError,
)
from redcap_async.transport.body import Upload
from redcap_async.transport.compression import ACCEPTED
from redcap_async.transport.request import Request

Verify = bool | str | os.PathLike[str] | ssl.SSLContext
Timeout = float | httpx.Timeout | None
DEFAULT_TIMEOUT = 600.0
# Under Apache's 5 s: a write sent as the server hangs up would have an unknown outcome.
_KEEP_ALIVE = 3.0
_LARGE = 2**18


class Pool:
    """The caller's own client, or one that is made on first use."""

    def __init__(self, client: httpx.AsyncClient | None, verify: Verify, timeout: Timeout) -> None:
        if client is not None and verify is not True:
            raise InputError("verify has no effect with http_client. Set it on that client.")
        if isinstance(timeout, int | float):
            if timeout <= 0:
                raise InputError("timeout must be above 0 seconds.")
            timeout = httpx.Timeout(timeout, connect=min(timeout, 30.0), pool=None)
        self._client = client
        self._owned = client is None
        self._making = anyio.Lock()
        self._verify = os.fspath(verify) if isinstance(verify, os.PathLike) else verify
        self._timeout = httpx.Timeout(timeout)

    async def open(self, request: Request) -> httpx.Response:
        if self._client is None:
            async with self._making:
                self._client = self._client or await to_thread.run_sync(self._make_client)
        headers, body = {"Accept-Encoding": ACCEPTED, **request.headers}, request.body
        if body:
            headers |= {"Content-Type": body.content_type, "Content-Length": str(body.size)}
        content = _Tally(body.content()) if body else None
        outgoing = self._client.build_request(
            request.method,
            request.url,
            headers=headers,
            content=content.stream if content else None,
            timeout=self._timeout,
        )
        try:
            return await self._client.send(outgoing, stream=True, follow_redirects=False)
        except (httpx.ReadError, httpx.WriteError, httpx.RemoteProtocolError, ssl.SSLError) as why:
            raise _reset(why, request, content.taken if content else 0) from None

    def _make_client(self) -> httpx.AsyncClient:
        """Loading certificates and httpx's own modules blocks for tens of milliseconds."""
        limits = httpx.Limits(max_connections=None, keepalive_expiry=_KEEP_ALIVE)
        return httpx.AsyncClient(verify=_tls_context(self._verify), limits=limits)

    async def close(self) -> None:
        """Drop our own connections. A later request makes new ones."""
        if self._owned and (client := self._client):
            self._client = None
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


def _reset(why: Exception, request: Request, taken: int) -> BadReplyError:
    body = request.body
    message = f"The connection to {request.url.host} closed with no reply ({type(why).__name__})."
    if body and (body.size > _LARGE or any(isinstance(part, Upload) for part in body.parts)):
        message += (
            f" A likely cause is the request's size, {body.size / 2**20:.2g} MB: a gateway may "
            "hang up at its limit. Send less, or have that limit raised."
        )
    error = BadReplyError(message)
    error._reset = True
    if body and request.needs_whole_body and taken and body.size - taken > _LARGE:
        error._unclear = False
    return error


@functools.lru_cache(maxsize=8)
def _tls_context(verify: bool | str | ssl.SSLContext) -> ssl.SSLContext:
    if isinstance(verify, ssl.SSLContext):
        return verify
    if isinstance(verify, bool):
        return httpx.create_ssl_context(verify=verify)
    try:
        if os.path.isdir(verify):
            return ssl.create_default_context(capath=verify)
        return ssl.create_default_context(cafile=verify)
    except OSError as error:
        raise InputError(f"verify must name a file of CA certificates: {error}") from None


def transfer_error(error: httpx.RequestError | ssl.SSLError, host: str) -> TransferError:
    if isinstance(
        error, httpx.ConnectError | httpx.ConnectTimeout | httpx.PoolTimeout | httpx.ProxyError
    ):
        if "CERTIFICATE_VERIFY_FAILED" in str(error):
            untrusted = UnreachableError(
                f"The TLS certificate of {host} is not trusted ({error}). If your institution "
                "has its own certificate authority, pass its file as verify= or in SSL_CERT_FILE."
            )
            untrusted._transient = False
            return untrusted
        return UnreachableError(
            f"Cannot connect to {host} ({str(error) or type(error).__name__}). "
            "Check the URL, the network and any VPN."
        )
    if isinstance(error, httpx.TimeoutException):
        return RequestTimeoutError(
            f"{host} did not answer in time. Raise timeout, or ask for less."
        )
    # A protocol error can quote what was sent, so only its kind is given.
    return BadReplyError(
        f"The connection to {host} broke before the reply was whole ({type(error).__name__})."
    )
