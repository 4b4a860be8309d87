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
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from redcap_async.files.file_hashes import size_and_sha256
from redcap_async.files.writers.atomic import safe_name
from redcap_async.mirror.attachments.listing import Spot
from redcap_async.mirror.index_file import NAME, IndexFile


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


class FileIndex(IndexFile):
    """What a folder of attachments holds, and what it lacks."""

    def __init__(self, folder: Path) -> None:
        self.entries: dict[Spot, Entry] = {}
        self.missing: dict[Spot, Spot] = {}
        super().__init__(folder)

    def current(self) -> list[Entry]:
        """Return the entries of the files that the server had when it was last asked."""
        return [e for key, e in self.entries.items() if not e.gone and key not in self.missing]

    def is_intact(self, entry: Entry) -> bool:
        """This blocks, as do the other methods that look at files."""
        return size_and_sha256(self.inside(entry.path)) == (entry.size, entry.sha256)

    def is_whole(self) -> bool:
        return (
            self.owner is not None and not self.missing and all(map(self.is_intact, self.current()))
        )

    def forget_what_is_not_there(self) -> None:
        for key, entry in list(self.entries.items()):
            entry.replaced = [c for c in entry.replaced if self.inside(c["path"]).is_file()]
            if not self.inside(entry.path).is_file():
                del self.entries[key]
                if not entry.gone:
                    self.missing[key] = entry.spot

    def _load(self, content: dict[str, Any]) -> None:
        self.entries = {e.spot.key: e for e in (Entry(**own) for own in content["files"])}
        self.missing = {
            spot.key: spot for spot in (Spot(*own) for own in content.get("missing", ()))
        }
        for entry in self.entries.values():
            self.inside(entry.path)

    def _lists(self) -> dict[str, Any]:
        return {"files": [*self.entries.values()], "missing": [*map(list, self.missing.values())]}


def folder_of(spot: Spot) -> str:
    return "/".join(_folder_name(part) for part in spot if part)


def _folder_name(text: str) -> str:
    """Other text gets ~ and a hash, so no two share a folder, even where case does not count."""
    is_plain = re.fullmatch(r"[\w .-]{1,60}", text, re.ASCII) and safe_name(text) == text
    if is_plain and text.lower() != NAME:
        return text
    readable = safe_name(re.sub(r"[/\\]", "_", text))[:40]
    return f"{readable}~{hashlib.sha256(text.encode()).hexdigest()[:12]}"
