"""The File Repository of a restore. Its uploads would double, so only what is lacking is sent."""

from collections import Counter
from dataclasses import replace
from typing import Any

from redcap_async.bulk.progress import Meter
from redcap_async.errors import BadReplyError
from redcap_async.files.readers.uploads import uploading
from redcap_async.mirror.backups.attachments import NOT_IN_BACKUP, each_or_raise, hashes_of
from redcap_async.mirror.backups.records import OtherDataError
from redcap_async.mirror.backups.repository import (
    CONTENT,
    NEW_FOLDER,
    Document,
    Folder,
    Names,
    RepositoryIndex,
    list_tree,
)
from redcap_async.reports import NotRestored
from redcap_async.transport.api import Api, reading, unless_refused, writing

_NAMES = ("data_access_group_name", "unique_group_name", "role_label", "unique_role_name")
_RESTRICTED = "Its folder is for a group or a role that this token cannot find in the project."


class Documents:
    """Owns the backup's repository. Each file ends in its folder once, or in `left_out`.

    A folder that was restricted is never made without its restriction.
    """

    def __init__(self, api: Api, index: RepositoryIndex) -> None:
        self.left_out: list[NotRestored] = []
        self._api = api
        self._index = index
        self._wanted = [d for d in index.documents if d.path and not d.gone]
        self._lacking = self._wanted
        self._ids: dict[Names, str | None] = {}
        self._hashes: dict[str, str] = {}
        for document in index.documents:
            if not document.path:
                self._leave_out((*document.folder, document.name), NOT_IN_BACKUP)

    @property
    def count(self) -> int:
        return len(self._wanted)

    async def refuse_other_data(self) -> None:
        """A backup with nothing for the repository needs no right to it."""
        compare = self._compare()
        has_work = self._wanted or self._index.folders
        if await (compare if has_work else unless_refused(compare)):
            raise OtherDataError("another file in its File Repository")

    async def send(self, meter: Meter) -> None:
        for folder in self._index.folders:
            if folder.names not in self._ids:
                await self._make(folder)
        refused = [(d, _RESTRICTED) for d in self._lacking if d.folder not in self._ids]
        waiting = [document for document in self._lacking if document.folder in self._ids]
        refused += await each_or_raise(self._api, waiting, self._upload, meter)
        for document, reason in refused:
            self._wanted.remove(document)
            self._leave_out((*document.folder, document.name), reason)
        if waiting and (await self._compare() or self._lacking):
            raise BadReplyError(
                "The File Repository does not hold its files as they were sent. Delete any that is "
                "doubled or damaged there, and call again."
            )

    async def _compare(self) -> bool:
        """Note what the repository lacks, and return whether it has anything else."""
        tree = await list_tree(self._api)
        self._ids = tree.ids
        new = {d.document: d.call for d in tree.documents if d.document not in self._hashes}
        self._hashes |= await hashes_of(self._api, new)
        named = Counter((d.folder, self._hashes[d.document], d.name) for d in tree.documents)
        unmatched = [d for d in self._wanted if not _take(named, (d.folder, d.sha256, d.name))]
        # REDCap may have changed a name that it did not like, or already had.
        renamed = Counter((folder, sha256) for folder, sha256, _ in named.elements())
        self._lacking = [d for d in unmatched if not _take(renamed, (d.folder, d.sha256))]
        return renamed.total() > 0

    async def _make(self, folder: Folder) -> None:
        *parent, name = folder.names
        group = await self._id_of("dag", folder.group, "data_access_group_id")
        role = await self._id_of("userRole", folder.role, "role_id")
        if tuple(parent) not in self._ids or None in (group, role):
            self._leave_out(folder.names, _RESTRICTED)
            return
        call = writing(
            CONTENT,
            idempotent=False,
            action="createFolder",
            format="json",
            name=name,
            folder_id=self._ids[tuple(parent)],
            dag_id=group or None,
            role_id=role or None,
        )
        self._ids[folder.names] = await self._api.text(call, NEW_FOLDER)

    async def _id_of(self, content: str, name: str, key: str) -> str | None:
        """Return a blank for no name, and None for one that the project does not show."""
        if not name:
            return ""
        for row in await self._api.rows_if_allowed(reading(content)) or ():
            if name in (row.get(own) for own in _NAMES) and row.get(key):
                return str(row[key])
        return None

    async def _upload(self, document: Document) -> None:
        async with uploading(self._index.inside(str(document.path)), None) as file:
            named, folder = replace(file, name=document.name), self._ids[document.folder]
            call = writing(CONTENT, idempotent=False, action="import", folder_id=folder, file=named)
            await self._api.nothing(call)

    def _leave_out(self, names: Names, reason: str) -> None:
        self.left_out.append(NotRestored(record="", field="/".join(names), reason=reason))


def _take(counts: Counter[Any], key: object) -> bool:
    if is_there := counts[key] > 0:
        counts[key] -= 1
    return is_there
