"""A stateful OpenClinica 4 for tests."""

import secrets
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Unpack
from urllib.parse import unquote

from starlette.datastructures import UploadFile
from starlette.requests import Request

from redcap_async.openclinica import AsyncOpenClinica
from redcap_async.openclinica.session import OpenClinicaOptions
from redcap_async.session_options import with_keywords_of
from redcap_async.testing.faults import Faults
from redcap_async.testing.openclinica.jobs import Jobs
from redcap_async.testing.openclinica.routes import Call, Routes, page
from redcap_async.testing.openclinica.study import Study
from redcap_async.testing.server import Answer, Server, Work

_TOKEN_PATH = "/user-service/api/oauth/token"
_API_PATH = "/OpenClinica/pages/auth/api/"


class OpenClinicaSandbox(Server):
    """An OpenClinica site in memory, with one user.

    It gives at most two tokens a minute, for its `username` and `password`. A request that it does
    not model gets status 501. A read of more items than `Faults.max_cells` gets status 504.

    Args:
        faults: How it misbehaves. You can set `faults` again at any time.
        token_seconds: How long a token lasts.
        job_seconds: How long a job takes.
        max_upload_bytes: A larger upload gets status 413, as from a gateway.
    """

    def __init__(
        self,
        *,
        faults: Faults | None = None,
        token_seconds: float = 4 * 3600,
        job_seconds: float = 0.1,
        max_upload_bytes: int | None = None,
    ) -> None:
        super().__init__(faults)
        self.username = "sandbox"
        self.password = secrets.token_urlsafe(16)
        self._token_seconds = token_seconds
        self._max_upload_bytes = max_upload_bytes
        self._tokens: dict[str, float] = {}
        self._logins: list[float] = []
        self._routes = Routes(Jobs(job_seconds, self._now))

    def add_study(
        self,
        oid: str,
        *,
        sites: Iterable[str],
        forms: Mapping[str, Iterable[str]],
        events: Iterable[str] = (),
        repeating_events: Iterable[str] = (),
        file_items: Iterable[str] = (),
        repeating_groups: Iterable[str] | None = None,
        common_events: Iterable[str] = (),
    ) -> None:
        """Add a study. Every name is an OID, and every event has every form.

        Args:
            oid: The study's own.
            sites: Its sites.
            forms: Each form's items.
            events: The events that do not repeat.
            repeating_events: The events that do.
            file_items: The items that hold files.
            repeating_groups: The groups that repeat. None means all.
            common_events: Logs, such as that of adverse events. They repeat, and are not scheduled.
        """
        common = list(common_events)
        repeats = dict.fromkeys(events, False) | dict.fromkeys([*repeating_events, *common], True)
        items = {form: list(own) for form, own in forms.items()}
        groups = None if repeating_groups is None else list(repeating_groups)
        study = Study(oid, list(sites), repeats, items, list(file_items), groups, common)
        with self._lock:
            self._routes.studies |= dict.fromkeys([oid, *study.sites], study)

    def archive_form(self, study: str, form: str) -> None:
        """Archive a form, so that only `show_archived` brings its data.

        Args:
            study: The study's OID.
            form: The form's OID.
        """
        with self._lock:
            self._routes.studies[study].archived_forms.add(form)

    def crash_job(self, *, after: int = 0) -> None:
        """Have a coming job crash. It saves nothing, and writes no log.

        Args:
            after: How many jobs are submitted before it.
        """
        with self._lock:
            self._routes.jobs.crash(after)

    def limit_role(self, site: str | None) -> None:
        """Let the user read clinical data, and list jobs, under one site only.

        Args:
            site: The site's OID. None lifts the limit.
        """
        self._routes.role = site

    def attachments(self, study: str) -> dict[str, bytes]:
        """Read the files that imports have stored.

        Args:
            study: The study's OID.

        Returns:
            Each file's content, by name.
        """
        with self._lock:
            return dict(self._routes.studies[study].files)

    @contextmanager
    def serve(self, port: int = 0) -> Iterator[tuple[str, str]]:
        """Listen on loopback from a background thread, for the length of a `with` block.

        Args:
            port: 0 takes any free port.

        Yields:
            The server's URL, and the token URL.
        """
        with self._listen(port) as origin:
            yield f"{origin}/OpenClinica", origin + _TOKEN_PATH

    @with_keywords_of(AsyncOpenClinica.__init__, requests_per_minute=None)
    def connect(self, **options: Unpack[OpenClinicaOptions]) -> AsyncOpenClinica:
        """Make a session that reaches the sandbox with no socket and no rate limit.

        The keywords are those of `AsyncOpenClinica`.

        Returns:
            The session.
        """
        origin = f"https://{self._host}"
        login = {
            "username": self.username,
            "password": self.password,
            "token_url": origin + _TOKEN_PATH,
        }
        return AsyncOpenClinica(
            f"{origin}/OpenClinica", **self._client_options({**login, **options})
        )

    async def _prepare(self, request: Request) -> Work:
        content, files = {}, {}
        if request.headers.get("content-type", "").startswith("application/json"):
            content = await request.json()
        else:
            async with request.form() as form:
                for name, part in form.items():
                    if isinstance(part, UploadFile):
                        files[name] = part.filename or "", await part.read()
        path = request.scope["raw_path"].decode()
        if path == _TOKEN_PATH:
            return lambda _: self._log_in(content)
        if not path.startswith(_API_PATH):
            return lambda _: page("Page not found", 404)
        segments = [unquote(segment) for segment in path.removeprefix(_API_PATH).split("/")]
        call = Call(request.method, segments, request.query_params, request.headers, content, files)
        return lambda _: self._answer(call)

    def _now(self) -> float:
        return time.monotonic()

    def _log_in(self, given: Mapping[str, Any]) -> Answer:
        now = self._now()
        self._logins = [at for at in self._logins if at > now - 60]
        if len(self._logins) >= 2:
            return Answer(b"Too Many Requests", 429)
        self._logins.append(now)
        if (given.get("username"), given.get("password")) != (self.username, self.password):
            return Answer(status=401)
        token = ".".join(secrets.token_urlsafe(18) for _ in range(3))
        self._tokens[token] = now + self._token_seconds
        return Answer(token.encode(), content_type="text/plain")

    def _answer(self, call: Call) -> Answer:
        scheme, _, token = call.headers.get("authorization", "").partition(" ")
        if scheme.lower() != "bearer" or self._tokens.get(token, 0) <= self._now():
            return Answer(status=401)
        size = sum(len(content) for _, content in call.files.values())
        if self._max_upload_bytes is not None and size > self._max_upload_bytes:
            return page("Request Entity Too Large", 413)
        return self._routes.answer(call, self.faults.max_cells)
