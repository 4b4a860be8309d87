"""AsyncOpenClinica: construction and lifetime."""

import logging
import os
from typing import Any, Self

import httpx

from redcap_async.arguments import name_of
from redcap_async.bulk.tracing import traced
from redcap_async.errors import InputError
from redcap_async.openclinica.api import Api, hide_participants
from redcap_async.openclinica.events import Events
from redcap_async.openclinica.importing import ClinicalImports
from redcap_async.openclinica.jobs import Job, jobs_of
from redcap_async.openclinica.study_tables import StudyTables
from redcap_async.openclinica.tokens import LOGINS_PER_MINUTE, Login, Tokens, token_address
from redcap_async.transport.address import checked_token, checked_url
from redcap_async.transport.channel import Channel
from redcap_async.transport.pool import DEFAULT_TIMEOUT, Pool, Timeout, Verify
from redcap_async.transport.retry import DEFAULT_RETRY, RetryPolicy
from redcap_async.transport.tasks import AsyncOnly


@traced
class AsyncOpenClinica(ClinicalImports, StudyTables, Events, AsyncOnly):
    """A session with an OpenClinica 4 server.

    Give a username and password, or a ready token, or both. `url` ends in /OpenClinica, and
    `token_url` is derived from it unless given. The other options are AsyncRedcap's.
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
    ) -> None:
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
        )
        self._api = Api(channel, Tokens(checked_token(token) if token else None, login))
        logging.getLogger("httpx").addFilter(hide_participants)

    @classmethod
    def from_env(cls, **options: Any) -> Self:
        """A session from OPENCLINICA_URL, with OPENCLINICA_USERNAME and OPENCLINICA_PASSWORD, or
        OPENCLINICA_TOKEN, and any OPENCLINICA_TOKEN_URL. `options` go to the constructor.
        """
        names = ("url", "username", "password", "token", "token_url")
        given = {name: os.environ.get(f"OPENCLINICA_{name.upper()}") or None for name in names}
        settings: dict[str, Any] = given | options
        if not settings["url"]:
            raise InputError("Set OPENCLINICA_URL to the address that ends in /OpenClinica.")
        if not settings["token"] and not (settings["username"] and settings["password"]):
            raise InputError(
                "Set OPENCLINICA_USERNAME and OPENCLINICA_PASSWORD, or OPENCLINICA_TOKEN."
            )
        return cls(**settings)

    async def list_jobs(self, study: str) -> list[dict[str, object]]:
        """The study's jobs, as the server describes them. Each one's "uuid" is for `job`.

        After an OutcomeUnknownError, this shows whether the submission arrived.
        """
        return await jobs_of(self._api, study)

    def job(self, job_id: str) -> Job:
        """A job that this user submitted earlier, in any process."""
        return Job(self._api, name_of(job_id, "job_id"))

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
        return f"<AsyncOpenClinica {self._api.channel.url}>"
