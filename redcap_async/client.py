"""AsyncRedcap: construction and lifetime. The methods are in `endpoints`."""

import copy
import os
from dataclasses import replace
from typing import Self, Unpack

import httpx

from redcap_async.bulk.tracing import traced
from redcap_async.endpoints.arms import Arms
from redcap_async.endpoints.dags import Dags
from redcap_async.endpoints.events import Events
from redcap_async.endpoints.files import Files
from redcap_async.endpoints.instruments import Instruments
from redcap_async.endpoints.keyword_hints import with_hints
from redcap_async.endpoints.locking import Locking
from redcap_async.endpoints.logging import Logging
from redcap_async.endpoints.metadata import Metadata
from redcap_async.endpoints.mirrors import Mirrors
from redcap_async.endpoints.modules import Modules
from redcap_async.endpoints.pdf import Pdf
from redcap_async.endpoints.project import Project
from redcap_async.endpoints.record_exports import RecordExports
from redcap_async.endpoints.record_imports import RecordImports
from redcap_async.endpoints.records import Records
from redcap_async.endpoints.reports import Reports
from redcap_async.endpoints.repository import Repository
from redcap_async.endpoints.roles import Roles
from redcap_async.endpoints.surveys import Surveys
from redcap_async.endpoints.users import Users
from redcap_async.errors import InputError
from redcap_async.session.api import SessionApi
from redcap_async.session_options import SessionOptions, with_keywords_of
from redcap_async.transport.address import api_url, checked_token
from redcap_async.transport.channel import Channel
from redcap_async.transport.pool import DEFAULT_TIMEOUT, Pool, Timeout, Verify
from redcap_async.transport.retry import DEFAULT_RETRY, RetryPolicy
from redcap_async.transport.tasks import AsyncOnly


def store_from_env() -> str | None:
    return os.environ.get("REDCAP_RATE_LIMIT_STORE") or None


@traced
class AsyncRedcap(
    Arms,
    Dags,
    Events,
    Files,
    Instruments,
    Locking,
    Logging,
    Metadata,
    Mirrors,
    Modules,
    Pdf,
    Project,
    RecordExports,
    RecordImports,
    Records,
    Reports,
    Repository,
    Roles,
    Surveys,
    Users,
    AsyncOnly,
):
    """A session with one REDCap project.

    Open it with `async with`, or call `aclose` at the end. Any number of tasks on one event loop
    may share it.

    Each method names the rights that its token needs. API Import is the right that REDCap calls API
    Import/Update. Every error is a `RedcapError`. Any method can raise `InputError` for a bad
    argument, `TransferError` if no usable reply comes after the retries, and `ApiError` if the
    server refuses. That includes `AuthenticationError` for a bad token, and `PermissionDeniedError`
    for a missing right.

    Args:
        url: The API's address, which ends in /api/.
        token: The project's token. None serves only module actions that need no token.
        concurrency: The most requests in flight, over this session and its siblings.
        requests_per_minute: Counted over all sessions to this host in the process. None lifts the
            limit.
        retry: How often to try, and how long to wait. The default is `RetryPolicy()`.
        timeout: Seconds that the server may stay silent, or an `httpx.Timeout`. The default is 600.
        verify: A file of CA certificates, an SSL context, or False for no check.
        allow_http: Permit plain http to another machine.
        http_client: Your own client, for a proxy or a client certificate. It is left open.
        rate_limit_store: A file's path or a redis:// URL, through which several processes share
            `requests_per_minute` and any ban.

    Raises:
        InputError: The URL or the token is malformed.
    """

    @with_hints
    def __init__(
        self,
        url: str,
        token: str | None,
        *,
        concurrency: int = 4,
        requests_per_minute: int | None = 300,
        retry: RetryPolicy = DEFAULT_RETRY,
        timeout: Timeout = DEFAULT_TIMEOUT,
        verify: Verify = True,
        allow_http: bool = False,
        http_client: httpx.AsyncClient | None = None,
        rate_limit_store: str | os.PathLike[str] | None = None,
    ) -> None:
        channel = Channel(
            api_url(url, allow_http=allow_http),
            Pool(http_client, verify, timeout),
            concurrency=concurrency,
            requests_per_minute=requests_per_minute,
            retry=retry,
            rate_limit_store=rate_limit_store,
        )
        self._api = SessionApi(channel, None if token is None else checked_token(token))
        self._is_sibling = False

    @classmethod
    @with_keywords_of(__init__)
    def from_env(cls, **options: Unpack[SessionOptions]) -> Self:
        """Make a session from the variables REDCAP_URL and REDCAP_TOKEN.

        The keywords are those of `AsyncRedcap`. `rate_limit_store` defaults to the variable
        REDCAP_RATE_LIMIT_STORE.

        Returns:
            The session.

        Raises:
            InputError: A variable is empty or missing.
        """
        for name in ("REDCAP_URL", "REDCAP_TOKEN"):
            if not os.environ.get(name, "").strip():
                raise InputError(f"Set the environment variable {name}; it is empty or missing.")
        options.setdefault("rate_limit_store", store_from_env())
        return cls(os.environ["REDCAP_URL"], os.environ["REDCAP_TOKEN"], **options)

    def with_token(self, token: str) -> Self:
        """Make a sibling session for another project on the same server.

        Args:
            token: That project's token.

        Returns:
            A session that shares this one's connections and limits, and ends with it.

        Raises:
            InputError: The token is malformed.
        """
        sibling = copy.copy(self)
        sibling._api = replace(self._api, token=checked_token(token))
        sibling._is_sibling = True
        return sibling

    async def aclose(self) -> None:
        """Close the connections. On a sibling this does nothing."""
        if not self._is_sibling:
            await self._api.channel.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.aclose()

    def __repr__(self) -> str:
        return f"<AsyncRedcap {self._api.channel.url}>"
