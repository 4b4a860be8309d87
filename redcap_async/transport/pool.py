"""The HTTP connections."""

import functools
import os
import ssl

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
from redcap_async.transport.compression import ACCEPTED
from redcap_async.transport.request import Request

Verify = bool | str | os.PathLike[str] | ssl.SSLContext
Timeout = float | httpx.Timeout | None
DEFAULT_TIMEOUT = 600.0
# Under Apache's 5 s: a write sent as the server hangs up would have an unknown outcome.
_KEEP_ALIVE = 3.0


class Pool:
    """The caller's own client, or one that is made on first use."""

    def __init__(self, client: httpx.AsyncClient | None, verify: Verify, timeout: Timeout) -> None:
        if client is not None and verify is not True:
            raise InputError("verify has no effect with http_client. Set it on that client.")
        if isinstance(timeout, int | float):
            if timeout <= 0:
                raise InputError("timeout must be above 0 seconds, or None for no limit.")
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
        outgoing = self._client.build_request(
            request.method,
            request.url,
            headers=headers,
            content=body.content() if body else None,
            timeout=self._timeout,
        )
        return await self._client.send(outgoing, stream=True, follow_redirects=False)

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
