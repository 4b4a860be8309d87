"""`read_back`: when all is saved, it is exported and compared with what was sent."""

from collections.abc import Iterator, Mapping
from typing import IO

import orjson

from redcap_async.errors import RedcapError, reworded, some, storage_errors, warn
from redcap_async.exports.id_listing import Place
from redcap_async.exports.stored_records import StoredRecord
from redcap_async.formats.base import Row
from redcap_async.formats.key_columns import INSTANCE, record_key
from redcap_async.imports.comparing.comparison import Comparison, Groups
from redcap_async.imports.entries import Batch, Entry, JsonBlock, Wire, json_of, rows_of
from redcap_async.imports.ledger import Ledger, Witness
from redcap_async.imports.loop import Stage
from redcap_async.reports import Change
from redcap_async.transport.tasks import in_thread


class ReadBack(Witness):
    """Keeps a copy of every saved row, and at the end holds each against the project.

    The copy waits in a file, since a stream cannot be read again. No stored instance stands for
    two new rows.
    """

    def __init__(self, comparison: Comparison, ledger: Ledger, file: IO[bytes]) -> None:
        self._comparison = comparison
        self._ledger = ledger
        self._file = file
        self._wire: Wire | None = None
        self._taken: dict[str, set[Place]] = {}
        """For records that get new instances: the places that cannot be a new row's."""

    async def note_instances(self, entries: Batch) -> None:
        """Do this before they are sent, so that an old instance never passes for a new one."""
        first = [e for e in entries if e.new_instance and e.key not in self._taken]
        for group in Groups(None).all_of(first):
            stored = await self._comparison.fetch((entry.record for entry in group), [])
            for entry in group:
                self._taken[entry.key] = set(stored[entry.key].rows if entry.key in stored else ())

    async def recalled(self, saved: Batch, unknown: Batch) -> None:
        await self.saved(saved, {})

    async def saved(self, batch: Batch, new_ids: Mapping[str, str]) -> None:
        if not batch:
            return
        self._wire = batch[0].block.wire
        # What an earlier run saved is there already, and may be any of a record's instances.
        for entry in batch:
            if entry.new_instance:
                self._taken.setdefault(entry.key, set())

        def lines() -> bytes:
            return b"".join(
                orjson.dumps([entry.number, entry.record, entry.cells]) + b"\n" + data + b"\n"
                for entry, data in zip(batch, json_of(batch), strict=True)
            )

        data = await in_thread(lines)
        with storage_errors("A temporary copy of what was sent"):
            self._file.write(data)  # This is on the loop, so that two batches never mix.

    async def mismatches(self) -> list[Change]:
        """Return the cells that are not stored as they were sent. A failure goes to the ledger."""
        if self._ledger.failure:
            return []
        try:
            await self._compare()
        except RedcapError as error:
            self._ledger.stop(reworded(error, f"What was saved could not be read back. {error}"))
            return []
        if names := some(list(self._comparison.unreadable)):
            warn(f"This token cannot export {names}, so they were not read back.")
        return self._comparison.changes

    async def _compare(self) -> None:
        if self._taken:
            await in_thread(self._take_the_numbered)
        comparison, groups = self._comparison, Groups(None).all_of(self._kept())
        while group := await in_thread(next, groups, None):
            for entry, row, stored in await comparison.pair_up(group):
                record = stored or StoredRecord(entry.record)
                row[entry.block.wire.id_field] = entry.record
                comparison.difference(entry.number, self._numbered(row, record), record)
                await comparison.pace()

    def _take_the_numbered(self) -> None:
        """An instance that the source names by its number cannot also be one of its new ones."""
        keys = {record_key(self._ledger.new_id(key) or key) for key in self._taken}
        for entry in self._kept():
            if entry.key in keys:
                place = self._comparison.place_of(rows_of([entry])[0])
                self._taken.setdefault(entry.key, set()).add(place)

    def _kept(self) -> Iterator[Entry]:
        """Yield the saved rows, each under the id that its record has in the project."""
        if not (wire := self._wire):
            return
        self._file.seek(0)
        for about, data in zip(self._file, self._file, strict=True):
            number, record, cells = orjson.loads(about)
            record = self._ledger.new_id(record) or record
            yield JsonBlock(wire).add_json(0, number, record, data, cells, new_instance=False)

    def _numbered(self, row: Row, record: StoredRecord) -> Row:
        """REDCap does not say what number a new instance got, so it is found by its values."""
        event, form, instance = self._comparison.place_of(row)
        if instance != "new":
            return row
        taken = self._taken.setdefault(record.key, set())
        for place, stored in record.rows.items():
            is_free = place[:2] == (event, form) and place not in taken
            if is_free and self._comparison.holds(stored, row):
                taken.add(place)
                return row | {INSTANCE: place[2]}
        return row


class NoteInstances:
    """A stage that shows rows to the read-back on their way, and changes none."""

    def __init__(self, following: Stage, read_back: ReadBack) -> None:
        self._following = following
        self._read_back = read_back

    async def feed(self, entries: Batch) -> None:
        await self._read_back.note_instances(entries)
        await self._following.feed(entries)

    async def flush(self) -> None:
        await self._following.flush()
