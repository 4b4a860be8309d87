"""A stateful REDCap for tests."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Unpack

from starlette.requests import Request

from redcap_async.client import AsyncRedcap
from redcap_async.errors import InputError
from redcap_async.session_options import SessionOptions, with_keywords_of
from redcap_async.testing.clock import Clock
from redcap_async.testing.faults import Faults
from redcap_async.testing.redcap.context import Context
from redcap_async.testing.redcap.exports import Export
from redcap_async.testing.redcap.form import Form, read_form
from redcap_async.testing.redcap.modules import Action, ModuleRequest
from redcap_async.testing.redcap.rights import FLAGS, new_user
from redcap_async.testing.redcap.site import Site
from redcap_async.testing.redcap.state import Project
from redcap_async.testing.redcap.wire import RefusedError
from redcap_async.testing.server import Answer, Server, Work

_STUDY = Path(__file__).with_name("study.xml")
_ORDINARY = {"api_export": 1, "api_import": 1, "record_create": 1, "data_export": 1}
_OTHER_RIGHTS = ("data_export", "forms", "forms_export", "data_access_group")


class Sandbox(Server):
    """A REDCap site in memory, and an ASGI application.

    A request that it does not model gets status 501.

    Args:
        faults: How it misbehaves. You can set `faults` again at any time.
        utc_offset: The server's time zone, in hours. None takes this machine's.

    Example:
        ```python
        from redcap_async.testing import Sandbox

        sandbox = Sandbox()
        async with sandbox.connect(sandbox.add_project()) as redcap:
            print(await redcap.export_version())
        ```
    """

    def __init__(self, *, faults: Faults | None = None, utc_offset: float | None = None) -> None:
        super().__init__(faults, Clock(utc_offset))
        self._site = Site(self._clock)

    def advance_clock(self, seconds: float) -> None:
        """Move the server's clock, which stamps changes, the log, project XML and `Date`.

        Args:
            seconds: How far.
        """
        self._clock.advance(seconds)

    @property
    def super_token(self) -> str:
        """A token for `create_project`."""
        return self._site.super_token

    def add_project(
        self, xml_path: str | os.PathLike[str] | None = None, records: bool = True
    ) -> str:
        """Add a project.

        Args:
            xml_path: A REDCap project XML. None gives a small demo study.
            records: False loads the design alone.

        Returns:
            A token with every right.

        Raises:
            InputError: The file is not a project XML.
        """
        try:
            xml = Path(xml_path or _STUDY).read_bytes().decode("utf-8-sig", "replace")
            with self._lock:
                return self._site.create(xml, {}, records=records)
        except (OSError, RefusedError) as error:
            raise InputError(f"{xml_path} cannot be loaded as a project XML: {error}") from None

    def add_user(self, token: str, username: str, **rights: object) -> str:
        """Add an ordinary user, who may export and import and no more.

        Args:
            token: Any token of the project.
            username: The user's name.
            **rights: Changes to that, named as in `export_users`, such as `api_export=0` or
                `design=1`.

        Returns:
            The user's token.

        Raises:
            InputError: There is no such token, or no such right.
        """
        if unknown := rights.keys() - {*FLAGS, *_OTHER_RIGHTS}:
            raise InputError(f"There is no right {min(unknown)!r}. Use the names of export_users.")
        given = {name: int(v) if isinstance(v, bool) else v for name, v in rights.items()}
        with self._lock:
            return self._site.add_user(self._project(token), username, _ORDINARY | given)

    def add_randomization(
        self, token: str, field: str, allocations: Iterable[str], *, event: str = ""
    ) -> int:
        """Set up randomization.

        Args:
            token: Any token of the project.
            field: The field that gets the allocation.
            allocations: The values, which are given out in this order.
            event: The field's unique event name. A blank means the first event.

        Returns:
            The id for `randomize_record`.

        Raises:
            InputError: There is no such token, field or event.
        """
        with self._lock:
            project = self._project(token)
            if field not in project.columns or (event and event not in project.events):
                raise InputError("The project has no such field or event. Check their names.")
            key = project.key_for(
                event or next(iter(project.events)), project.columns[field].form, 1
            )
            number = len(project.randomizations) + 1
            table = list(enumerate(allocations, 1))
            project.randomizations[str(number)] = {"field": field, "key": key, "allocations": table}
            project.info["randomization_enabled"] = 1
            return number

    def add_module_action(
        self,
        prefix: str,
        action: str,
        function: Callable[[ModuleRequest], object],
        *,
        needs_token: bool = True,
    ) -> None:
        """Add an action of an external module.

        Args:
            prefix: The module's prefix.
            action: The action's name.
            function: It takes a `ModuleRequest`, and returns text, bytes, JSON data, a
                `FileContent`, a starlette `Response` or None.
            needs_token: False lets anyone call it.
        """
        self._site.modules.setdefault(prefix, {})[action] = Action(function, needs_token)

    def records(self, token: str) -> list[dict[str, str]]:
        """Read a project's rows with no request, and so with no fault.

        Args:
            token: Any token of the project.

        Returns:
            The rows as they stand, as `export_records` would give them.

        Raises:
            InputError: The sandbox has no such token.
        """
        with self._lock:
            project = self._project(token)
            # Whatever a test has done to the project's own users, this one sees everything.
            reader = new_user("") | {"forms_export": dict.fromkeys(project.forms, 1)}
            export = Export(Context(replace(project, users={"": reader}), "", Form()))
            return [{k: str(v) for k, v in export.flat(*row).items()} for row in export.rows]

    @contextmanager
    def serve(self, port: int = 0) -> Iterator[str]:
        """Listen on loopback from a background thread, for the length of a `with` block.

        Args:
            port: 0 takes any free port.

        Yields:
            The API's URL.
        """
        with self._listen(port) as origin:
            yield f"{origin}/api/"

    @with_keywords_of(AsyncRedcap.__init__, requests_per_minute=None)
    def connect(self, token: str | None, **options: Unpack[SessionOptions]) -> AsyncRedcap:
        """Make a session that reaches the sandbox with no socket and no rate limit.

        The other keywords are those of `AsyncRedcap`.

        Args:
            token: From `add_project` or `add_user`.

        Returns:
            The session.
        """
        return AsyncRedcap(f"https://{self._host}/api/", token, **self._client_options(options))

    def _project(self, token: str) -> Project:
        if token not in self._site.tokens:
            raise InputError("This sandbox has no such token. Use one from add_project.")
        return self._site.tokens[token][0]

    async def _prepare(self, request: Request) -> Work:
        form, path = await read_form(request), request.url.path
        origin = f"{request.url.scheme}://{request.url.netloc}"
        if path == "/api":
            return lambda _: Answer(status=301, headers={"location": f"{origin}/api/"})
        if path not in ("/api/", "/api/index.php"):
            return lambda _: Answer(b"<html><title>404 Not Found</title></html>", 404)
        if request.method != "POST":
            return lambda _: Answer(b"ERROR: The requested method is not implemented.", 501)
        query = request.query_params
        return lambda dice: self._site.answer(form, query, origin, self.faults.max_cells, dice)
