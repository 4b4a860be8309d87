"""The attachments of a restore: which can go, sending them, and reading them back."""

from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from redcap_async.bulk.progress import Meter
from redcap_async.errors import ApiError, BadReplyError, reworded
from redcap_async.exports.selection import Selection
from redcap_async.files.file_hashes import sha256_of
from redcap_async.files.writers.downloads import attachment, save_attachment
from redcap_async.mirror.attachments.index import Entry
from redcap_async.mirror.attachments.listing import Spot, file_fields, list_files
from redcap_async.mirror.attachments.transfers import for_each, is_about_the_file
from redcap_async.mirror.attachments.upload_sources import Wanted
from redcap_async.mirror.attachments.uploads import send_file, signature_fields
from redcap_async.mirror.backups.backup import ATTACHMENTS, Backup
from redcap_async.mirror.backups.records import Cell, OtherDataError
from redcap_async.reports import NotRestored
from redcap_async.session.api import SessionApi
from redcap_async.transport.api import Api, Call
from redcap_async.transport.spooling import spool
from redcap_async.transport.tasks import in_thread
from redcap_async.values.keys import misplaced

T = TypeVar("T")
# A handful of files may all be refused for faults of their own. More point to the server.
_MANY = 10
NOT_IN_BACKUP = "The backup did not get this file."


class Attachments:
    """Owns the backup's attachments. Each ends in the project byte for byte, or in `left_out`."""

    def __init__(self, api: SessionApi, backup: Backup, cells: dict[Cell, str]) -> None:
        """`cells` are the file fields that hold something in the backup's records."""
        self.left_out: list[NotRestored] = []
        self._api = api
        self._backup = backup
        self._wanted: dict[Spot, Entry] = {}
        self._held: set[Spot] = set()
        entries = {entry.spot.key: entry for entry in backup.attachments.current()}
        signatures = signature_fields(backup.dictionary)
        for cell, name in cells.items():
            event, instrument, instance = cell.place
            key = Spot(cell.record, event, cell.column, instance).key
            form = backup.dictionary.field_forms[cell.column]
            entry = entries.pop(key, None)
            if cell.column in signatures:
                self.left_out.append(cell.left_out("REDCap refuses signatures."))
            elif not entry or (ATTACHMENTS in backup.unfinished and entry.name != name):
                self.left_out.append(cell.left_out(NOT_IN_BACKUP))
            elif misplaced(backup.design, event, instrument, form):
                self.left_out.append(cell.left_out("Its instrument is no longer in this event."))
            else:
                self._wanted[key] = entry
        for entry in entries.values():
            self._leave_out(entry, "The backup's records, which were saved apart, do not have it.")

    @property
    def count(self) -> int:
        return len(self._held)

    async def refuse_other_data(self) -> None:
        self._held = await self._listed()
        if not self._held <= self._wanted.keys() or await self._differing(self._held):
            raise OtherDataError("another attachment")

    async def send(self, meter: Meter) -> None:
        index = self._backup.attachments

        async def send(key: Spot) -> None:
            entry = self._wanted[key]
            await send_file(self._api, Wanted(entry.spot, index.inside(entry.path), entry.name))

        waiting = [key for key in self._wanted if key not in self._held]
        refused = await each_or_raise(self._api, waiting, send, meter)
        if len(refused) == len(self._wanted) > _MANY:
            raise ApiError(
                "REDCap refuses every attachment, so the fault is not theirs. Call again when "
                f"that is mended. {refused[0][1]}",
                status=400,
            )
        for key, reason in refused:
            self._leave_out(self._wanted.pop(key), reason)
        if sent := {key for key in waiting if key in self._wanted}:
            self._held = await self._listed()
            if wrong := (sent - self._held) or await self._differing(sent):
                raise BadReplyError(
                    f"REDCap said that it saved {len(wrong):,} files that it does not hold as they "
                    f"were sent, the first in {min(wrong).field}. Delete any such file there, "
                    "check the server's limits on size and type, and call again."
                )

    def _leave_out(self, entry: Entry, reason: str) -> None:
        self.left_out.append(NotRestored(**entry.spot._asdict(), reason=reason))

    async def _listed(self) -> set[Spot]:
        dictionary = self._backup.dictionary
        selection = Selection.of({"fields": file_fields(dictionary)})
        return {spot.key for spot in (await list_files(self._api, dictionary, selection)).documents}

    async def _differing(self, keys: set[Spot]) -> set[Spot]:
        calls = {key: attachment("file", **self._wanted[key].spot.params) for key in keys}
        hashes = await hashes_of(self._api, calls)
        return {key for key in keys if hashes[key] != self._wanted[key].sha256}


async def each_or_raise(
    api: Api, items: Sequence[T], send: Callable[[T], Awaitable[None]], meter: Meter
) -> list[tuple[T, str]]:
    """Return the files that REDCap will not take, with its words. Any other failure is raised."""
    failures = await for_each(api, items, send, meter)
    for _, error in failures:
        if isinstance(error, ValueError) or not is_about_the_file(error):
            raise reworded(error, f"Not all files were restored. The same call finishes. {error}")
    return [(item, f"REDCap says: {error}") for item, error in failures]


async def hashes_of(api: Api, calls: dict[T, Call]) -> dict[T, str]:
    """Download each file, and keep only its SHA-256."""
    hashes = {}

    async def note(key: T) -> None:
        with spool() as file:
            await save_attachment(api, calls[key], file)
            hashes[key] = await in_thread(sha256_of, file)

    for _, error in await for_each(api, list(calls), note, Meter(None)):
        raise reworded(error, f"A file could not be read back. The same call goes on. {error}")
    return hashes
