"""Checked rows, encoded for the wire."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import compress, groupby, repeat
from operator import attrgetter
from typing import TYPE_CHECKING

import orjson

from redcap_async.formats.base import Row
from redcap_async.formats.key_columns import INSTANCE, ROW_KEYS
from redcap_async.imports.sending.batcher import Batch, Entry, positions_of
from redcap_async.values.chunk import Chunk, RowChunk
from redcap_async.values.normalise import EAV_KEYS

if TYPE_CHECKING:
    from redcap_async.imports.reading.arrow_block import Block


@dataclass(frozen=True)
class Encoder:
    id_field: str
    eav: bool
    overwrite: bool
    ignored: Collection[str]

    def entries(self, start: int, chunk: Chunk) -> Batch:
        """`start` is the position of the chunk's first row."""
        positions = range(start, start + len(chunk.numbers))
        if isinstance(chunk, RowChunk):
            return list(map(self.entry, positions, chunk.numbers, chunk.rows))
        from redcap_async.imports.reading.arrow_block import Block

        block = Block(start, chunk, self.id_field, self.ignored, overwrite=self.overwrite)
        ids, new = chunk.cells(self.id_field), (i.lower() == "new" for i in chunk.cells(INSTANCE))
        return list(
            map(Entry, positions, chunk.numbers, ids, repeat(block), *block.measures(), new)
        )

    def as_json(self, batch: Batch) -> list[bytes]:
        if not batch or isinstance(batch[0].data, bytes):
            return [entry.data for entry in batch if isinstance(entry.data, bytes)]
        return list(map(orjson.dumps, self.rows(batch)))

    def as_csv(self, batch: Batch) -> bytes | None:
        """None for rows, and wherever CSV might not say exactly what JSON does."""
        if isinstance(batch[0].data, bytes):
            return None
        from redcap_async.imports.reading.arrow_block import exact_csv

        return exact_csv(_by_block(batch), overwrite=self.overwrite)

    def entry(self, position: int, number: int, row: Row) -> Entry:
        cells = self._to_send(row)
        # Copied, because orjson's result keeps its whole oversized buffer.
        data = bytes(memoryview(orjson.dumps(cells)))
        record, new = row.get(self.id_field, ""), row.get(INSTANCE, "").lower() == "new"
        return Entry(position, number, record, data, len(data) + 1, len(cells), new)

    def _to_send(self, row: Row) -> Row:
        if self.eav:
            return self._as_eav(row)
        # Blanks are near half of the bytes, and REDCap ignores them unless overwriting.
        cells = dict(row) if self.overwrite else dict(compress(row.items(), row.values()))
        for name in ROW_KEYS:
            if name in row:
                cells[name] = row[name]
        for name in self.ignored:
            cells.pop(name, None)
        return cells

    def renamed(self, data: bytes, record: str) -> bytes:
        cells = orjson.loads(data)
        cells["record" if self.eav else self.id_field] = record
        if self.eav and cells["field_name"] == self.id_field:
            cells["value"] = record
        return orjson.dumps(cells)

    def rows(self, batch: Batch) -> Iterator[Row]:
        """What is sent of each entry, as a flat row."""
        if batch and not isinstance(batch[0].data, bytes):
            runs = _by_block(batch)
            yield from (self._to_send(row) for block, places in runs for row in block.rows(places))
            return
        for cells in map(orjson.loads, self.as_json(batch)):
            if self.eav:
                name, value = cells.pop("field_name"), cells.pop("value")
                cells = {self.id_field: cells.pop("record"), **cells, name: value}
            yield cells

    def _as_eav(self, row: Row) -> Row:
        keys = {key: row[key] for key in EAV_KEYS[1:] if key in row}
        name = next(reversed(row))
        name = self.id_field if name in ROW_KEYS else name
        return {"record": row[self.id_field], **keys, "field_name": name, "value": row[name]}


def _by_block(batch: Batch) -> list[tuple["Block", list[int]]]:
    """Each run of rows from one block, with their positions."""
    runs = groupby(batch, attrgetter("data"))
    return [(block, positions_of(run)) for block, run in runs]
