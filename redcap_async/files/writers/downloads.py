"""Replies that are files: into memory, or to disk in flat memory."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import IO
from urllib.parse import unquote

from redcap_async.arguments import StrPath
from redcap_async.errors import BadReplyError
from redcap_async.files.writers.atomic import drafting, safe_name
from redcap_async.transport.api import Api, Call, reading
from redcap_async.transport.judging import judge_attachment
from redcap_async.transport.reply import Reply
from redcap_async.types import FileContent, SavedFile

# Run once the body is read. It raises if this is not the whole file that was asked for.
Check = Callable[[Reply], None]

_NAME = re.compile(r""";\s*(?:file)?name=(?:"(.*?)"|'(.*?)'|([^;]*?))\s*(?:;|$)""")


def attachment(content: str, **params: object) -> Call:
    return replace(reading(content, action="export", **params), judge=judge_attachment)


async def fetch_file(api: Api, call: Call, fallback: str, check: Check) -> FileContent:
    async def read(reply: Reply) -> FileContent:
        content = await reply.read()
        check(reply)
        name = file_name(reply.headers) or fallback
        return FileContent(name=name, content_type=media_type(reply.headers), content=content)

    return await api.send(call, read)


async def save_file(api: Api, call: Call, fallback: str, check: Check, path: StrPath) -> SavedFile:
    """Into a folder, the file gets the server's name and never replaces another."""
    into_folder = Path(path).is_dir() or str(path).endswith(("/", "\\"))
    target = Path(path) / fallback if into_folder else Path(path)
    async with drafting(target, replace=not into_folder) as draft:

        async def read(reply: Reply) -> tuple[Mapping[str, str], int]:
            size = await reply.save(draft.file)
            check(reply)
            return reply.headers, size

        headers, size = await api.send(call, read)
        name = file_name(headers) or fallback
        if into_folder:
            draft.path = target.with_name(name)
    return SavedFile(name=name, content_type=media_type(headers), path=draft.path, size=size)


async def save_attachment(api: Api, call: Call, file: IO[bytes]) -> tuple[str | None, int]:
    """Put it in an open file, and return the name that the server states and its size."""

    async def read(reply: Reply) -> tuple[str | None, int]:
        size = await reply.save(file)
        check_attachment(reply)
        return stated_name(reply.headers), size

    return await api.send(call, read)


def check_attachment(reply: Reply) -> None:
    if not reply.head and not file_name(reply.headers):
        raise BadReplyError("The server sent an empty reply in place of the file.")


def file_name(headers: Mapping[str, str]) -> str | None:
    name = stated_name(headers)
    return None if name is None else safe_name(name)


def stated_name(headers: Mapping[str, str]) -> str | None:
    """As the server gives it, which may be anything."""
    disposition = headers.get("content-disposition", "")
    if encoded := re.search(r"filename\*=[\w-]*'[^']*'([^;]+)", disposition):
        return unquote(encoded[1])
    match = _NAME.search(headers.get("content-type", "")) or _NAME.search(disposition)
    return match[1] or match[2] or match[3] or "" if match else None


def media_type(headers: Mapping[str, str]) -> str:
    return headers.get("content-type", "").partition(";")[0].strip() or "application/octet-stream"
