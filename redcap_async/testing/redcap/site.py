"""A whole REDCap site: its tokens, and which method a request means."""

import random
import secrets
from collections.abc import Mapping
from typing import Any

from redcap_async.testing.clock import Clock
from redcap_async.testing.redcap import (
    design,
    exports,
    files,
    imports,
    pdf,
    people,
    records,
    surveys,
    timeline,
    wire,
)
from redcap_async.testing.redcap.context import Context, Methods, OutOfMemoryError, return_format
from redcap_async.testing.redcap.form import Form
from redcap_async.testing.redcap.locking import locking
from redcap_async.testing.redcap.modules import Action, call_module
from redcap_async.testing.redcap.odm_in import load_project
from redcap_async.testing.redcap.rights import FLAGS, granted, new_user
from redcap_async.testing.redcap.state import Project
from redcap_async.testing.redcap.wire import RefusedError, not_modelled
from redcap_async.testing.server import Answer

VERSION = "16.1.3"
OWNER = "sandbox"
_AREAS = (design, exports, files, imports, pdf, people, records, surveys, timeline)
_METHODS: Methods = {key: method for area in _AREAS for key, method in area.METHODS.items()}
_FATAL = "<br />\n<b>Fatal error</b>:  Allowed memory size of 134217728 bytes exhausted<br />\n"
_NO_MEMORY = (
    "REDCap ran out of server memory. The request cannot be processed. "
    "Please try importing/exporting a smaller amount of data."
)


class Site:
    """One REDCap server's projects, tokens and modules. It knows nothing of HTTP."""

    def __init__(self, clock: Clock | None = None) -> None:
        self._clock = clock or Clock()
        self.super_token = secrets.token_hex(32).upper()
        self.tokens: dict[str, tuple[Project, str]] = {}
        self.modules: dict[str, dict[str, Action]] = {}
        self._projects = 0
        self._crashes = 0

    def create(self, xml: str | None, settings: Mapping[str, Any], *, records: bool = True) -> str:
        """Returns the token of its owner, who has every right."""
        project = Project.blank(self._projects + 1, self._clock)
        if xml is not None:
            load_project(project, wire.read_xml(xml), records=records)
        for record in project.records.values():
            record.modified = self._clock.now()
        design.apply_settings(project, settings)
        self._projects += 1
        rights = dict.fromkeys(FLAGS, 1) | {"data_export": 1}
        return self.add_user(project, OWNER, rights)

    def add_user(self, project: Project, username: str, rights: Mapping[str, Any]) -> str:
        user = new_user(username) | {"forms": dict.fromkeys(project.forms, 1)}
        user["data_access_group"] = rights.get("data_access_group", "")
        project.users[username] = granted(project, user, rights)
        token = secrets.token_hex(16).upper()
        self.tokens[token] = project, username
        return token

    def answer(
        self,
        form: Form,
        query: Mapping[str, str],
        origin: str,
        max_cells: int | None,
        drop_dice: random.Random | None,
    ) -> Answer:
        is_module = form.get("content") == "externalModule"
        kind = form.get("returnFormat", "json") if is_module else return_format(form)
        try:
            if (answer := self._without_project(form)) is not None:
                return answer
            ctx = Context(*self._user(form.get("token")), form, origin, max_cells, drop_dice)
            return self._dispatch(ctx, query)
        except RefusedError as error:
            return wire.answer(wire.error_text(str(error), kind), kind, status=error.status)
        except OutOfMemoryError:
            return self._crash(form, kind)

    def _without_project(self, form: Form) -> Answer | None:
        token, content = form.get("token"), form.get("content")
        if content == "externalModule" and token in ("", self.super_token):
            return call_module(self.modules, form, OWNER if token else None, None, VERSION)
        if token != self.super_token:
            return None
        if content == "version":
            return Answer(VERSION.encode())
        if content != "project" or not form.get("data"):
            return None
        settings = next(iter(wire.read_table(form.get("data"), form.get("format", "xml"))), {})
        if not settings.get("project_title") or settings.get("purpose") not in list("01234"):
            raise RefusedError("A project needs a project_title, and a purpose from 0 to 4")
        if settings["purpose"] == "1" and not settings.get("purpose_other"):
            raise RefusedError("With purpose 1, purpose_other is required")
        if form.get("odm"):  # the file's own events decide this
            settings.pop("is_longitudinal", None)
        return Answer(self.create(form.get("odm") or None, settings).encode())

    def _user(self, token: str) -> tuple[Project, str]:
        if found := self.tokens.get(token):
            user = found[0].users.get(found[1])
            if user and (user["expiration"] or "9999") > self._clock.now().date().isoformat():
                return found
        raise RefusedError("You do not have permissions to use the API", 403)

    def _dispatch(self, ctx: Context, query: Mapping[str, str]) -> Answer:
        form = ctx.form
        content = form.get("content")
        if query.get("type") == "module":
            if query.get("prefix") != "locking_api":
                raise not_modelled("the pages of modules other than the Locking API")
            return locking(ctx, query.get("page", ""))
        if content == "externalModule":
            project_id = ctx.project.info["project_id"]
            return call_module(self.modules, form, ctx.username, project_id, VERSION)
        if content == "version":
            ctx.require("api_export")
            return Answer(VERSION.encode())
        action = form.get("action", "import" if "data" in form.values else "export")
        if (content, action) == ("project", "import"):
            raise RefusedError("You do not have the privileges: this needs a Super API Token", 403)
        if (content, action) not in _METHODS:
            raise not_modelled(f"content={content!r} with action={action!r}")
        handler, rights = _METHODS[content, action]
        ctx.require(*rights.split())
        return handler(ctx)

    def _crash(self, form: Form, kind: str) -> Answer:
        """In turn, each way in which real servers show it."""
        self._crashes += 1
        if self._crashes % 3 == 0 and kind == form.get("format") == "json":
            return Answer()
        text = _FATAL + wire.error_text(_NO_MEMORY, kind)
        return Answer(text.encode(), 500 if self._crashes % 3 == 1 else 200)
