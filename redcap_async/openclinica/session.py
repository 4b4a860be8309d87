"""AsyncOpenClinica: construction and lifetime."""

import logging
import os
from typing import Any, Self, Unpack, cast

import httpx

from redcap_async.arguments import name_of
from redcap_async.bulk.tracing import traced
from redcap_async.errors import InputError
from redcap_async.openclinica.api import Api, hide_participants
from redcap_async.openclinica.events import Events
from redcap_async.openclinica.imports.clinical import ClinicalImports
from redcap_async.openclinica.jobs import Job, jobs_of
from redcap_async.openclinica.participants import Participants
from redcap_async.openclinica.reading.tables import StudyTables
from redcap_async.openclinica.tokens import (
    LOGINS_PER_MINUTE,
    Login,
    Tokens,
    hidden,
    token_address,
    usable_token,
)
from redcap_async.session_options import SessionOptions, with_keywords_of
from redcap_async.transport.address import checked_url
from redcap_async.transport.channel import Channel
from redcap_async.transport.pool import DEFAULT_TIMEOUT, Pool, Timeout, Verify
from redcap_async.transport.retry import DEFAULT_RETRY, RetryPolicy
from redcap_async.transport.tasks import AsyncOnly


class OpenClinicaOptions(SessionOptions, total=False):
    """`AsyncOpenClinica` describes each."""

    url: str
    username: str | None
    password: str | None
    token: str | None
    token_url: str | None


@traced
class AsyncOpenClinica(ClinicalImports, StudyTables, Participants, Events, AsyncOnly):
    """A session with an OpenClinica 4 server.

    Open it with `async with`, or call `aclose` at the end. Give a username and a password, or a
    token, or all three.

    Each call needs a role in its study or site that allows the same thing on OpenClinica's web
    pages. Every error is a `RedcapError`. Any method can raise `InputError` for a bad argument,
    `TransferError` if no usable reply comes after the retries, `AuthenticationError` for a bad
    password or token, and `OpenClinicaError` if the server refuses.

    Args:
        url: The server's address, which ends in /OpenClinica.
        username: With `password`, it gets a token and renews it.
        password: It is sent only to `token_url`.
        token: A token that you already have.
        token_url: Where tokens are given. It is known for hosts under openclinica.io.
        concurrency: The most requests in flight.
        requests_per_minute: Counted over all sessions to this host in the process. None lifts the
            limit.
        retry: How often to try, and how long to wait. The default is `RetryPolicy()`.
        timeout: Seconds that the server may stay silent, or an `httpx.Timeout`. The default is 600.
        verify: A file of CA certificates, an SSL context, or False for no check.
        allow_http: Permit plain http to another machine.
        http_client: Your own client, for a proxy or a client certificate. It is left open.
        rate_limit_store: A file's path or a redis:// URL, through which several processes share
            `requests_per_minute`.

    Raises:
        InputError: A URL is malformed, or there is no way to log in.
    """

    def __init__(
        self,
        url: str,
        *,
        username: str | None = None,
        password: str | None = None,
        token: str | None = None,
        token_url: str | None = None,
        concurrency: int = 4,
        requests_per_minute: int | None = 300,
        retry: RetryPolicy = DEFAULT_RETRY,
        timeout: Timeout = DEFAULT_TIMEOUT,
        verify: Verify = True,
        allow_http: bool = False,
        http_client: httpx.AsyncClient | None = None,
        rate_limit_store: str | os.PathLike[str] | None = None,
    ) -> None:
        password, token = hidden(password), hidden(token)
        if bool(username) != bool(password) or not (username or token):
            raise InputError("Give both a username and a password, or a token.")
        server = checked_url(url, allow_http=allow_http)
        if server.path == "/":
            server = server.copy_with(path="/OpenClinica")
        # A load balancer finds a job again by its cookie.
        pool, login = Pool(http_client, verify, timeout, keeps_cookies=True), None
        if username and password:
            address = (
                checked_url(token_url, allow_http=allow_http)
                if token_url
                else token_address(server)
            )
            logins = Channel(
                address,
                pool,
                concurrency=1,
                requests_per_minute=LOGINS_PER_MINUTE,
                retry=retry,
                logins=True,
            )
            login = Login(logins, username, password)
        channel = Channel(
            server,
            pool,
            concurrency=concurrency,
            requests_per_minute=requests_per_minute,
            retry=retry,
            rate_limit_store=rate_limit_store,
        )
        self._api = Api(channel, Tokens(usable_token(token) if token else None, login))
        self._site_hints = {}
        self._half_sent = {}
        logging.getLogger("httpx").addFilter(hide_participants)

    @classmethod
    @with_keywords_of(__init__, url=None)
    def from_env(cls, **options: Unpack[OpenClinicaOptions]) -> Self:
        """Make a session from environment variables.

        It reads OPENCLINICA_URL, OPENCLINICA_USERNAME, OPENCLINICA_PASSWORD, OPENCLINICA_TOKEN,
        OPENCLINICA_TOKEN_URL and OPENCLINICA_RATE_LIMIT_STORE.

        The keywords are those of `AsyncOpenClinica`. Each takes the place of its variable.

        Returns:
            The session.

        Raises:
            InputError: The URL is not set, or there is no way to log in.
        """
        given = cast(dict[str, Any], options)
        for name in ("url", "username", "password", "token", "token_url", "rate_limit_store"):
            given.setdefault(name, os.environ.get(f"OPENCLINICA_{name.upper()}") or None)
        given.update(password=hidden(given["password"]), token=hidden(given["token"]))
        if not given["url"]:
            raise InputError("Set OPENCLINICA_URL to the address that ends in /OpenClinica.")
        if not given["token"] and not (given["username"] and given["password"]):
            raise InputError(
                "Set OPENCLINICA_USERNAME and OPENCLINICA_PASSWORD, or OPENCLINICA_TOKEN."
            )
        return cls(**given)

    async def list_jobs(self, study: str, *, site: str | None = None) -> list[dict[str, object]]:
        """List the jobs of a study or a site.

        After an `OutcomeUnknownError`, this shows whether the submission arrived.

        Args:
            study: The study's OID.
            site: The site's OID. A user whose role is at a site must give it.

        Returns:
            Each job as the server describes it. Its "uuid" is for `job`.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        return await jobs_of(self._api, study, site)

    def job(self, job_id: str) -> Job:
        """Pick up a job that this user submitted earlier, in any process.

        Args:
            job_id: The job's `id`.

        Returns:
            The job. Nothing is sent until you wait for it.

        Raises:
            InputError: The id is blank.
        """
        return Job(self._api, name_of(job_id, "job_id"), self._half_sent)

    async def aclose(self) -> None:
        """Close the connections."""
        if login := self._api.tokens.login:
            await login.channel.close()
        await self._api.channel.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.aclose()

    def __repr__(self) -> str:
        if not hasattr(self, "_api"):  # A traceback that lists locals asks, if `__init__` raised.
            return "<AsyncOpenClinica>"
        return f"<AsyncOpenClinica {self._api.channel.url}>"
