"""manifest.json: what a folder of exported projects holds.

    {"format_version": 2, "run": number, "projects": {name: entry}}

`run` counts the runs that were not resumptions. Version 1 lacks it, and is read as run 0.

An entry has `status` ("exported" or "failed"), `run`, `started`, `finished` and `server`. An
exported one adds `project_id`, `title`, `file`, `sha256`, `dictionary`, `dictionary_sha256`,
`records`, `rows` and `selection`, a hash of the options. A failed one adds `error`, the error's
type, and under `previous` the entry of the files that are in place. A backup adds `design`,
`design_sha256`, `attachments`, `repository`, `groups`, `missing_data_codes` and `unseen`.
While files are moved in from a staging folder, `pending` has the entry of the new ones.
"""

from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import anyio
import orjson

from redcap_async.errors import InputError, StorageError
from redcap_async.files.file_hashes import sha256_at
from redcap_async.files.readers.opening import unreadable
from redcap_async.files.writers.atomic import drafting, move
from redcap_async.transport.tasks import in_thread

NAME, VERSION = "manifest.json", 2
Entry = dict[str, Any]
UNFINISHED = "Unfinished"
STAGING = ".staging"
# The key of each file's name in an entry, to the key of its hash.
HASHES = {"file": "sha256", "dictionary": "dictionary_sha256", "design": "design_sha256"}


def entry_of_failure(attempt: Entry, error: str) -> Entry:
    kept = {key: attempt[key] for key in ("server", "started", "run") if key in attempt}
    return kept | {"status": "failed", "error": error}


def damaged_in(folder: Path, entry: Entry) -> list[str]:
    """Return the keys of the entry's files that are missing or have changed. This blocks."""
    named = (key for key in HASHES if key in entry)
    return [key for key in named if not _has_hash(folder, entry[key], entry.get(HASHES[key]))]


def _has_hash(folder: Path, name: str, sha256: str | None) -> bool:
    is_inside = Path(name).name == name
    # SQLite may yet move what is in this file into the database.
    is_settled = (
        not (folder / f"{name}-wal").exists() or not (folder / f"{name}-wal").stat().st_size
    )
    return is_inside and is_settled and sha256 is not None and sha256_at(folder / name) == sha256


def _finish_moves(folder: Path, pending: Entry) -> bool:
    """Move in what a killed run left staged, and say whether all its files are now in place."""
    lacking = damaged_in(folder, pending)
    for staging in folder.glob(f".*{STAGING}"):
        if lacking and set(lacking).isdisjoint(damaged_in(staging, pending)):
            with suppress(OSError):  # The hashes below tell the outcome.
                for key in lacking:
                    move(staging / pending[key], folder / pending[key])
            return not damaged_in(folder, pending)
    return not lacking


class Manifest:
    """Owns a folder's manifest.json, which it replaces whole or not at all.

    Opening it finishes any replacement of files that a kill cut short.
    """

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
        except OSError as error:
            raise unreadable(self._path, error) from None
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{self._path} is damaged or is not ours, and was left alone. "
                "Delete it, or export to another folder."
            ) from None
        if version not in (1, VERSION):
            raise InputError(f"{self._path} is from a newer redcap-async. Upgrade to use it.")
        for name, entry in self.projects.items():
            if (pending := entry.pop("pending", None)) and _finish_moves(directory, pending):
                self.projects[name] = entry_of_failure(pending, UNFINISHED) | {"previous": pending}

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

    def files_of(self, name: str) -> Entry | None:
        """Return the entry of the project's files that are in place, whichever run wrote them."""
        entry = self.projects.get(name, {})
        return entry if entry.get("status") == "exported" else entry.get("previous")

    async def record(self, name: str, entry: Entry, files: Entry | None = None) -> None:
        """A failed entry keeps that of the files in place, which `files` gives if they are new."""
        previous = files | {"run": self._run} if files else self.files_of(name)
        if entry["status"] == "failed" and previous:
            entry["previous"] = {key: value for key, value in previous.items() if key != "pending"}
        self.projects[name] = entry | {"run": self._run}
        await self._save()

    async def announce(self, name: str, files: Entry) -> None:
        """Note the files that will replace the project's, so that a kill leaves no doubt."""
        entry = self.projects.setdefault(name, entry_of_failure(files, UNFINISHED))
        entry["pending"] = files | {"run": self._run}
        await self._save()

    async def look_again(self, name: str) -> None:
        """After a failure among the files, take back each hash that is no longer true."""
        with anyio.CancelScope(shield=True), suppress(StorageError):
            if entry := self.files_of(name):
                for key in await in_thread(damaged_in, self._path.parent, entry):
                    entry[HASHES[key]] = None
                await self._save()

    async def _save(self) -> None:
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
