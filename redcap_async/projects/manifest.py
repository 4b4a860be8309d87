"""manifest.json: what a folder of exported projects holds.

    {"format_version": 2, "run": number, "projects": {name: entry}}

`run` counts the runs that were not resumptions. Version 1 lacks it, and is read as run 0.

An entry has `status` ("exported" or "failed"), `run`, `started`, `finished` and `server`. An
exported one adds `project_id`, `title`, `file`, `sha256`, `dictionary`, `dictionary_sha256`,
`records`, `rows` and `selection`, a hash of the options. A failed one adds `error`, the error's
type, and under `previous` the entry of the file that was left in place.
"""

from functools import partial
from pathlib import Path
from typing import Any

import anyio
import orjson

from redcap_async.errors import InputError
from redcap_async.files.writers.atomic import drafting

NAME, VERSION = "manifest.json", 2
Entry = dict[str, Any]


class Manifest:
    def __init__(self, directory: Path) -> None:
        self._path = directory / NAME
        self._writing = anyio.Lock()
        self._stale = False
        self._run = 0
        self.projects: dict[str, Entry] = {}
        if not self._path.exists():
            return
        try:
            content = orjson.loads(self._path.read_bytes())
            version, self.projects = content["format_version"], dict(content["projects"])
            self._run = int(content["run"]) if version == VERSION else 0
        except (ValueError, KeyError, TypeError, OSError):
            raise InputError(
                f"{self._path} is damaged or is not ours, and was left alone. "
                "Delete it, or export to another folder."
            ) from None
        if version not in (1, VERSION):
            raise InputError(f"{self._path} is from a newer redcap-async. Upgrade to use it.")

    async def begin_run(self) -> None:
        """On disk before any work, so that older files never pass for this run's."""
        self._run += 1
        if self.projects:
            with anyio.CancelScope(shield=True):
                await self._write()

    def exported_in_this_run(self, name: str) -> Entry | None:
        entry = self.projects.get(name, {})
        is_done = entry.get("status") == "exported" and entry.get("run", 0) == self._run
        return entry if is_done else None

    async def record(self, name: str, entry: Entry) -> None:
        earlier = self.projects.get(name, {})
        previous = earlier if earlier.get("status") == "exported" else earlier.get("previous")
        if entry["status"] == "failed" and previous:
            entry["previous"] = previous
        self.projects[name] = entry | {"run": self._run}
        self._stale = True
        # Shielded: the data file is already in place, and the manifest must not lag behind it.
        with anyio.CancelScope(shield=True):
            async with self._writing:
                if self._stale:  # else a write that began later has covered this entry
                    self._stale = False
                    await self._write()

    async def _write(self) -> None:
        content = {
            "format_version": VERSION,
            "run": self._run,
            "projects": dict(sorted(self.projects.items())),
        }
        data = orjson.dumps(content, option=orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE)
        try:
            async with drafting(self._path) as draft:
                await draft.run(partial(draft.file.write, data))
        except BaseException:
            self._stale = True
            raise
