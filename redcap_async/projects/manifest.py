"""manifest.json: what a folder of exported projects holds.

    {"format_version": 1, "projects": {name: entry}}

An entry has `status` ("exported" or "failed"), `started`, `finished` and `server`. An exported one
adds `project_id`, `title`, `file`, `sha256`, `dictionary`, `dictionary_sha256`, `records`, `rows`
and `selection`, a hash of the options. A failed one adds `error`, the error's type, and under
`previous` the entry of the file that was left in place.
"""

import hashlib
from functools import partial
from pathlib import Path
from typing import Any

import anyio
import orjson

from redcap_async.errors import InputError
from redcap_async.files.writers.atomic import drafting

NAME, VERSION = "manifest.json", 1
Entry = dict[str, Any]


class Manifest:
    def __init__(self, directory: Path) -> None:
        self._path = directory / NAME
        self._writing = anyio.Lock()
        self._stale = False
        self.projects: dict[str, Entry] = {}
        if not self._path.exists():
            return
        try:
            content = orjson.loads(self._path.read_bytes())
            version, self.projects = content["format_version"], dict(content["projects"])
        except (ValueError, KeyError, TypeError, OSError):
            raise InputError(
                f"{self._path} is damaged or is not ours, and was left alone. "
                "Delete it, or export to another folder."
            ) from None
        if version != VERSION:
            raise InputError(f"{self._path} is from a newer redcap-async. Upgrade to use it.")

    async def record(self, name: str, entry: Entry) -> None:
        earlier = self.projects.get(name, {})
        previous = earlier if earlier.get("status") == "exported" else earlier.get("previous")
        if entry["status"] == "failed" and previous:
            entry["previous"] = previous
        self.projects[name] = entry
        self._stale = True
        # Shielded: the data file is already in place, and the manifest must not lag behind it.
        with anyio.CancelScope(shield=True):
            async with self._writing:
                if self._stale:  # else a write that began later has covered this entry
                    self._stale = False
                    await self._write()

    async def _write(self) -> None:
        content = {"format_version": VERSION, "projects": dict(sorted(self.projects.items()))}
        data = orjson.dumps(content, option=orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE)
        try:
            async with drafting(self._path) as draft:
                await draft.run(partial(draft.file.write, data))
        except BaseException:
            self._stale = True
            raise


def sha256_of(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None
