"""A TOML file that names projects, and the sessions for them."""

import os
import re
import tomllib
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import Unpack

from redcap_async.arguments import StrPath
from redcap_async.client import AsyncRedcap, store_from_env
from redcap_async.errors import InputError, reworded
from redcap_async.session_options import SessionOptions, with_keywords_of

_KEYS = ("url", "token_env")
_SHAPE = 'Give each project a table: [projects.NAME] with url = "..." and token_env = "VARIABLE".'


@asynccontextmanager
@with_keywords_of(AsyncRedcap.__init__)
async def open_projects(
    path: StrPath, **options: Unpack[SessionOptions]
) -> AsyncIterator[dict[str, AsyncRedcap]]:
    """Open a session for each project in a TOML file. Use it with `async with`.

    The file has a table `[projects.NAME]` for each, with `url`, and with `token_env`, which names
    the environment variable that holds its token. Projects on one server share their connections
    and limits. The other keywords are those of `AsyncRedcap`. `rate_limit_store` defaults to the
    variable REDCAP_RATE_LIMIT_STORE.

    Args:
        path: The file.

    Yields:
        A session for each name. All are closed at the end of the block.

    Raises:
        InputError: The file cannot be used, or a variable is empty or missing.
    """
    options.setdefault("rate_limit_store", store_from_env())
    async with AsyncExitStack() as stack:
        servers: dict[str, AsyncRedcap] = {}
        sessions = {}
        for name, (url, token) in _read(Path(path)).items():
            try:
                if url not in servers:
                    servers[url] = await stack.enter_async_context(
                        AsyncRedcap(url, None, **options)
                    )
                sessions[name] = servers[url].with_token(os.environ[token])
            except InputError as error:
                raise reworded(error, f"The project {name!r}: {error}") from None
        yield sessions


def _read(path: Path) -> dict[str, tuple[str, str]]:
    """Return each project's URL, and the name of its token's variable, which is set."""
    try:
        tables = tomllib.loads(path.read_text("utf-8-sig")).get("projects")
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read as TOML in UTF-8: {error}") from None
    if not tables or not isinstance(tables, dict):
        raise InputError(f"{path} names no projects. {_SHAPE}")
    for name, table in tables.items():
        if problem := _problem_with(table):
            raise InputError(f"The project {name!r} {problem}. {_SHAPE}")
    if unset := [t["token_env"] for t in tables.values() if not os.environ.get(t["token_env"])]:
        names = re.sub(r"[0-9A-Fa-f]{32,}", "[a token, in place of a name]", ", ".join(unset))
        raise InputError(f"Set each of these environment variables to its token: {names}.")
    return {name: (table["url"], table["token_env"]) for name, table in tables.items()}


def _problem_with(table: object) -> str | None:
    if not isinstance(table, dict):
        return "is not a table"
    problems = [f"lacks {key}" for key in _KEYS if key not in table]
    problems += [f"has the unknown key {key!r}" for key in table if key not in _KEYS]
    problems += [
        f"needs text for {key}" for key in _KEYS if not isinstance(table.get(key, ""), str)
    ]
    return " and ".join(problems) or None
