"""External modules, whose actions are Python functions."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field

from starlette.responses import Response

from redcap_async.testing.redcap import wire
from redcap_async.testing.redcap.files import file_answer
from redcap_async.testing.redcap.form import File, Form
from redcap_async.testing.redcap.wire import RefusedError
from redcap_async.testing.server import Answer
from redcap_async.types import FileContent

_RESERVED = ("token", "content", "prefix", "action", "format", "returnFormat", "csvDelim")
_DELIMITERS = {"semicolon": ";", "tab": "\t", "pipe": "|", "caret": "^", "space": " "}


@dataclass(frozen=True, kw_only=True)
class ModuleRequest:
    """What an action is called with. Without a token there is no user and no project."""

    payload: dict[str, str | list[str]] = field(repr=False)
    files: dict[str, FileContent]
    username: str | None
    project_id: int | None
    format: str
    return_format: str
    csv_delimiter: str


@dataclass(frozen=True)
class Action:
    run: Callable[[ModuleRequest], object]
    needs_token: bool


def call_module(
    modules: dict[str, dict[str, Action]],
    form: Form,
    username: str | None,
    project_id: int | None,
    version: str,
) -> Answer:
    prefix, name = form.get("prefix"), form.get("action")
    actions = modules.get(prefix, {})
    special = name in ("__info", "__version", "__actions")
    if not actions or not (special or name in actions):
        raise RefusedError(f"The module '{prefix}' is not enabled or has no action '{name}'")
    if username is None and (special or actions[name].needs_token):
        raise RefusedError("This action needs an API token", 401)
    if special:
        return _about(prefix, name, actions, form.get("returnFormat", "json"), version)
    payload: dict[str, str | list[str]] = {**form.values, **form.arrays}
    request = ModuleRequest(
        payload={key: value for key, value in payload.items() if key not in _RESERVED},
        files={
            key: FileContent(name=file.name, content_type=file.content_type, content=file.content)
            for key, file in form.files.items()
        },
        username=username,
        project_id=project_id,
        format=form.get("format", "xml"),
        return_format=form.get("returnFormat", "json"),
        csv_delimiter=_DELIMITERS.get(form.get("csvDelim"), ","),
    )
    try:
        result = actions[name].run(request)
    except Exception as error:
        raise RefusedError(f"The module's action raised {error!r}", 500) from error
    if isinstance(result, Response):
        headers = {k: v for k, v in result.headers.items() if k != "content-length"}
        return Answer(bytes(result.body), result.status_code, headers=headers)
    if isinstance(result, FileContent):
        return file_answer(File(result.name, result.content_type, result.content))
    if result is None or isinstance(result, str | bytes):
        return Answer(result.encode() if isinstance(result, str) else result or b"")
    return wire.answer(json.dumps(result), "json")


def _about(prefix: str, name: str, actions: dict[str, Action], kind: str, version: str) -> Answer:
    versions = {"redcap-version": version, "framework-version": 16, "module-version": "1.0.0"}
    described = {key: (action.run.__doc__ or "").strip() for key, action in actions.items()}
    public = {key: text for key, text in described.items() if not actions[key].needs_token}
    listing = {"auth-actions": described, "no-auth-actions": public}
    everything = {**versions, "name": prefix, "description": "", **listing}
    about = versions if name == "__version" else listing if name == "__actions" else everything
    return wire.answer(wire.object_text(about, kind), kind)
