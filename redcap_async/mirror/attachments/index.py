"""index.json: what a folder of attachments holds.

    {"format_version": 1, "server": url, "project_id": id, "files": [entry], "missing": [spot]}

An entry has `record`, `event`, `field` and `instance`; the `document` id and the `name` that REDCap
has; and the copy's `path` within the folder, `size` and `sha256`. `gone` is true once the server no
longer has the file. `replaced` lists the same facts for its earlier copies.

`missing`, which may be absent, has the record, event, field and instance of each file that the
server has and the folder lacks. The record is blank where the token may not see the field.
"""

import dataclasses
import hashlib
import re
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import anyio
import orjson

from redcap_async.errors import InputError
from redcap_async.files.file_hashes import size_and_sha256
from redcap_async.files.writers.atomic import drafting, safe_name
from redcap_async.mirror.attachments.listing import Spot

NAME, VERSION = "index.json", 1
# A large index is saved less often than after each file, so that saving it stays cheap.
_FILES_A_SECOND_OF_DELAY = 5000


@dataclass(kw_only=True, repr=False)
class Entry:
    """One file in the folder. The top of this module explains each field."""

    record: str
    event: str
    field: str
    instance: str
    document: str
    name: str
    path: str
    size: int
    sha256: str
    gone: bool = False
    replaced: list[dict[str, Any]] = dataclasses.field(default_factory=list)

    @property
    def spot(self) -> Spot:
        return Spot(self.record, self.event, self.field, self.instance)


class FileIndex:
    """Owns a folder's index.json, which it replaces whole or not at all.

    Making it reads the file, and blocks. No path in it leads outside the folder.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.owner: tuple[str, str] | None = None
        self.entries: dict[Spot, Entry] = {}
        self.missing: dict[Spot, Spot] = {}
        self._writing = anyio.Lock()
        self._saved_at = 0.0
        if not (path := folder / NAME).exists():
            return
        try:
            content = orjson.loads(path.read_bytes())
            if is_ours := content["format_version"] <= VERSION:
                self.owner = content["server"], content["project_id"]
                self.entries = {e.spot.key: e for e in (Entry(**own) for own in content["files"])}
                spots = (Spot(*own) for own in content.get("missing", ()))
                self.missing = {spot.key: spot for spot in spots}
                for entry in self.entries.values():
                    self.inside(entry.path)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError, OSError):
            raise InputError(
                f"{path} is damaged or is not ours, and was left alone. Move it away."
            ) from None
        if not is_ours:
            raise InputError(f"{path} is from a newer redcap-async. Upgrade to use it.")

    def inside(self, relative: str) -> Path:
        """Refuses a path that leaves the folder, also through a link."""
        path = self.folder.joinpath(*(parts := PurePosixPath(relative).parts))
        is_plain = parts and not any(part in ("..", "/") or "\\" in part for part in parts)
        if not is_plain or not path.resolve().is_relative_to(self.folder.resolve()):
            raise InputError(f"A path in {self.folder / NAME} leads outside its folder. Remove it.")
        return path

    def is_whole(self) -> bool:
        """Whether the folder has every file that the server listed, undamaged. This blocks."""
        kept = (entry for entry in self.entries.values() if not entry.gone)
        is_finished = self.owner is not None and not self.missing
        return is_finished and all(
            size_and_sha256(self.inside(e.path)) == (e.size, e.sha256) for e in kept
        )

    async def save(self, *, now: bool) -> None:
        delay = (len(self.entries) + len(self.missing)) // _FILES_A_SECOND_OF_DELAY
        if not now and (self._writing.locked() or time.monotonic() < self._saved_at + delay):
            return
        with anyio.CancelScope(shield=True):
            async with self._writing:
                server, project = self.owner or ("", "")
                content = {"format_version": VERSION, "server": server, "project_id": project}
                lists = {
                    "files": [*self.entries.values()],
                    "missing": [*map(list, self.missing.values())],
                }
                data = orjson.dumps(content | lists, option=orjson.OPT_INDENT_2)
                async with drafting(self.folder / NAME) as draft:
                    await draft.run(partial(draft.file.write, data))
                self._saved_at = time.monotonic()


def folder_of(spot: Spot) -> str:
    return "/".join(_folder_name(part) for part in spot if part)


def _folder_name(text: str) -> str:
    """Other text gets ~ and a hash, so no two share a folder, even where case does not count."""
    is_plain = re.fullmatch(r"[\w .-]{1,60}", text, re.ASCII) and safe_name(text) == text
    if is_plain and text.lower() != NAME:
        return text
    readable = safe_name(re.sub(r"[/\\]", "_", text))[:40]
    return f"{readable}~{hashlib.sha256(text.encode()).hexdigest()[:12]}"
