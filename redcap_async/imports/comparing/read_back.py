"""`read_back`: when all is saved, it is exported and compared with what was sent."""

from collections.abc import Callable, Iterator
from typing import IO

import orjson
from anyio import to_thread

from redcap_async.errors import some, storage_errors, warn
from redcap_async.exports.id_listing import Place
from redcap_async.exports.stored_records import StoredRecord
from redcap_async.formats.base import Row
from redcap_async.formats.key_columns import INSTANCE
from redcap_async.imports.comparing.comparison import Comparison, Groups
from redcap_async.imports.entries import Encoder
from redcap_async.imports.sending.batcher import Batch, Entry
from redcap_async.reports import Change
from redcap_async.transport.tasks import breathe


class ReadBack:
    """What was sent waits in `file`, since a stream cannot be read again."""

    def __init__(self, comparison: Comparison, file: IO[bytes]) -> None:
        self._comparison = comparison
        self._file = file
        self._taken: dict[str, set[Place]] = {}
        """For records that get new instances: the places that cannot be a new row's."""

    async def note_instances(self, entries: Batch) -> None:
        """Before they are sent, so that an old instance never passes for a new one like it."""
        first = [e for e in entries if e.new_instance and e.record.lower() not in self._taken]
        for group in Groups(None).add(first, last=True):
            stored = await self._comparison.fetch((entry.record for entry in group), [])
            for key in (entry.record.lower() for entry in group):
                self._taken[key] = set(stored.records[key].rows if key in stored.records else ())

    async def keep(self, saved: Batch, encoder: Encoder) -> None:
        # What an earlier run saved is there already, and may be any of a record's instances.
        for entry in saved:
            if entry.new_instance:
                self._taken.setdefault(entry.record.lower(), set())

        def lines() -> bytes:
            return b"".join(
                orjson.dumps([entry.number, entry.record, entry.cells]) + b"\n" + data + b"\n"
                for entry, data in zip(saved, encoder.as_json(saved), strict=True)
            )

        data = await to_thread.run_sync(lines)
        with storage_errors("A temporary copy of what was sent"):
            self._file.write(data)  # on the loop, so that two batches never mix

    async def mismatches(
        self, encoder: Encoder, new_id: Callable[[str], str | None]
    ) -> list[Change]:
        comparison, groups = self._comparison, Groups(None).add(self._kept(new_id), last=True)
        while group := await to_thread.run_sync(next, groups, None):
            rows = await to_thread.run_sync(lambda: list(encoder.rows(group)))
            stored = await comparison.fetch((entry.record for entry in group), rows)
            for count, (entry, row) in enumerate(zip(group, rows, strict=True)):
                record = stored.records.get(entry.record.lower()) or StoredRecord(entry.record)
                row[encoder.id_field] = entry.record
                comparison.difference(entry.number, self._numbered(row, record), record)
                if not count % 64:
                    await breathe()
        if names := some(list(comparison.unreadable)):
            warn(f"This token cannot export {names}, so they were not read back.")
        return comparison.changes

    def _kept(self, new_id: Callable[[str], str | None]) -> Iterator[Entry]:
        self._file.seek(0)
        for about, data in zip(self._file, self._file, strict=True):
            number, record, cells = orjson.loads(about)
            yield Entry(0, number, new_id(record) or record, data, len(data), cells, False)

    def _numbered(self, row: Row, record: StoredRecord) -> Row:
        """REDCap does not say what number a new instance got, so it is found by its values."""
        place, key = self._comparison.place_of(row), record.name.lower()
        if place[2] != "new":
            return row
        taken = self._taken.setdefault(key, set())
        own = [p for p in record.rows if p[:2] == place[:2] and p not in taken]
        same = (p for p in own if self._comparison.holds(record.rows[p], row))
        if not (found := next(same, None)):
            return row
        taken.add(found)
        return row | {INSTANCE: found[2]}
