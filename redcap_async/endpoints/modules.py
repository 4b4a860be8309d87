"""Actions of external modules."""

from collections.abc import Mapping
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Literal

from redcap_async.arguments import StrPath, name_of, one_of
from redcap_async.endpoints.base import Endpoints
from redcap_async.endpoints.files import FileName, upload_of
from redcap_async.errors import InputError
from redcap_async.files.readers.uploads import FileSource
from redcap_async.files.writers.atomic import drafting
from redcap_async.files.writers.downloads import file_name, media_type
from redcap_async.formats.base import parse
from redcap_async.formats.csv import CsvParser
from redcap_async.formats.json import load_json
from redcap_async.formats.text import TextDecoder
from redcap_async.transport.api import Call
from redcap_async.transport.judging import judge_module
from redcap_async.transport.reply import Reply, as_bad_reply
from redcap_async.types import ModuleInfo

_RESERVED = ("token", "content", "prefix", "action", "format", "returnFormat", "csvDelim")
_DELIMITERS = {",": "comma", ";": "semicolon", "\t": "tab", "|": "pipe", "^": "caret", " ": "space"}


@dataclass(frozen=True, kw_only=True)
class ModuleReply:
    """What a module answered. Only the module's own manual says which reading fits."""

    content: bytes = field(repr=False)
    content_type: str
    name: str | None = field(repr=False)
    """If it is a file, the server's name for it, made safe to use as a file name."""
    _delimiter: str | None = field(default=None, repr=False)

    @property
    def text(self) -> str:
        """The reply as text."""
        return TextDecoder().decode(self.content, final=True)

    def json(self) -> Any:
        """Read the reply as JSON.

        Returns:
            The decoded value.

        Raises:
            BadReplyError: It is not JSON.
        """
        with as_bad_reply():
            return load_json(self.content)

    def rows(self) -> list[dict[str, str]]:
        """Read the reply as CSV.

        Returns:
            A dict for each row.

        Raises:
            BadReplyError: It is not CSV.
        """
        with as_bad_reply():
            return list(parse(CsvParser(self._delimiter), [self.content]))

    async def save(self, path: StrPath) -> Path:
        """Write the reply to disk.

        Args:
            path: A file, which is replaced. Or a folder, where the server's name is used and no
                file is replaced.

        Returns:
            The file's path.

        Raises:
            StorageError: The file could not be written.
        """
        into_folder = Path(path).is_dir()
        target = Path(path) / (self.name or "file") if into_folder else Path(path)
        async with drafting(target, replace=not into_folder) as draft:
            await draft.run(partial(draft.file.write, self.content))
        return draft.path


class Modules(Endpoints):
    """The methods that describe an external module, and call its actions."""

    async def call_module(
        self,
        prefix: str,
        action: str,
        payload: Mapping[str, object] | None = None,
        *,
        files: Mapping[str, FileName | tuple[str, FileSource]] | None = None,
        authenticated: bool = True,
        idempotent: bool = False,
        format: Literal["json", "xml", "csv", "odm"] | None = None,
        return_format: Literal["json", "xml", "csv"] = "json",
        csv_delimiter: str | None = None,
    ) -> ModuleReply:
        """Run an action of an external module. The module decides which rights it needs.

        Args:
            prefix: The module's prefix, which is its folder's name without the version.
            action: The action's name.
            payload: Its form fields. A value is text, a number, or a list of them.
            files: Field names, each to a path or to a pair of a name and its content.
            authenticated: False sends no token.
            idempotent: Running the action twice is harmless, so it may be retried.
            format: Tells the module the payload's format.
            return_format: Tells the module which format to answer in.
            csv_delimiter: Tells the module the delimiter: one of `,;|^`, a space or "tab".

        Returns:
            The reply, to read as text, JSON, CSV or bytes.

        Raises:
            InputError: The payload has a nested value, or a name that REDCap reserves.
            OutcomeUnknownError: The reply was lost or had status 500, and `idempotent` is not set.
            RedcapError: The server refused, or no usable reply came.
        """
        delimiter = "\t" if csv_delimiter == "tab" else csv_delimiter
        params: dict[str, object] = {
            "content": "externalModule",
            "prefix": name_of(prefix, "prefix"),
            "action": name_of(action, "action"),
            "format": format,
            "returnFormat": return_format,
            "csvDelim": _DELIMITERS.get(
                one_of(delimiter, "csv_delimiter", None, *_DELIMITERS) or ""
            ),
        }
        if not authenticated or self._api.token is None:
            params["token"] = None
        _check_names(payload or {}, files or {})
        params |= {name: _form_value(name, value) for name, value in (payload or {}).items()}

        async def read(reply: Reply) -> ModuleReply:
            return ModuleReply(
                content=await reply.read(),
                content_type=media_type(reply.headers),
                name=file_name(reply.headers),
                # A space cannot be told from the text; any other is, in case it was ignored.
                _delimiter=" " if delimiter == " " else None,
            )

        async with AsyncExitStack() as stack:
            for name, file in (files or {}).items():
                upload = upload_of(*file) if isinstance(file, tuple) else upload_of(file, None)
                params[name] = await stack.enter_async_context(upload)
            call = Call(params, idempotent, writes=True, judge=judge_module, multipart=True)
            return await self._api.send(call, read)

    async def module_info(self, prefix: str) -> ModuleInfo:
        """Describe an external module. Needs a token.

        Args:
            prefix: The module's prefix, which is its folder's name without the version.

        Returns:
            Its name, versions, authors and actions.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        return await self._about(prefix, "__info")

    async def module_version(self, prefix: str) -> ModuleInfo:
        """Fetch an external module's version. Needs a token.

        Args:
            prefix: The module's prefix, which is its folder's name without the version.

        Returns:
            The versions of REDCap, the framework and the module, as the server names them.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        return await self._about(prefix, "__version")

    async def module_actions(self, prefix: str) -> ModuleInfo:
        """List an external module's actions. Needs a token.

        Args:
            prefix: The module's prefix, which is its folder's name without the version.

        Returns:
            Those that need a token and those that do not, as the server names them.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        return await self._about(prefix, "__actions")

    async def _about(self, prefix: str, action: str) -> ModuleInfo:
        params = {
            "content": "externalModule",
            "prefix": name_of(prefix, "prefix"),
            "action": action,
        }
        info: ModuleInfo = await self._api.one(Call(params, True, writes=False, multipart=True))
        return info


def _check_names(payload: Mapping[str, object], files: Mapping[str, object]) -> None:
    for name in (*payload, *files):
        # PHP reads " token" and "token[0]" as token too.
        if name.partition("[")[0].strip() in _RESERVED:
            raise InputError(
                f"{name!r} is reserved by REDCap, so the module would never see it. "
                f"Use a name other than {', '.join(_RESERVED)}."
            )
        if name in payload and name in files:
            raise InputError(f"{name!r} is in both the payload and the files. Rename one.")


def _form_value(name: str, value: object) -> object:
    if isinstance(value, list | tuple):
        return [_form_value(name, "" if item is None else item) for item in value]
    if isinstance(value, Mapping | set):
        raise InputError(f"A form cannot carry the nested value of {name!r}. Encode it as JSON.")
    return str(value).lower() if isinstance(value, bool) else value
