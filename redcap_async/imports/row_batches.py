"""Rows encoded for the wire, and cut into batches."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate, compress, groupby, repeat
from operator import attrgetter
from typing import TYPE_CHECKING

import orjson

from redcap_async.bulk.size_limit import SizeLimit
from redcap_async.dictionary.chunk import Chunk, RowChunk
from redcap_async.dictionary.normalise import EAV_KEYS
from redcap_async.formats.base import INSTANCE, ROW_KEYS, Row

if TYPE_CHECKING:
    from redcap_async.imports.column_blocks import Block

# 100,000 values took one site about 500 MB of PHP memory. Stock post_max_size is 8 MB.
MOST_CELLS = 100_000
MOST_BYTES = 4 * 2**20
_FEWEST_CELLS = 10_000


@dataclass(slots=True, repr=False)
class Entry:
    """One row. Its JSON is several times smaller than the dict that it came from."""

    position: int
    number: int
    record: str
    data: "bytes | Block"
    """Its JSON, or the columns that it is one row of."""
    size: int
    """In bytes, as JSON."""
    cells: int
    new_instance: bool
    hashes: bytes = b""
    """How a checkpoint knows the row."""


Batch = list[Entry]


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
        from redcap_async.imports.column_blocks import Block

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
        from redcap_async.imports.column_blocks import exact_csv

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


class Batcher:
    """Keeps a record's adjacent rows together, unless they alone are too big for a request."""

    def __init__(self, most_records: int | None) -> None:
        self.limit = SizeLimit(MOST_BYTES)
        self._most_cells = float("inf") if most_records else MOST_CELLS
        self._most_records = most_records or float("inf")
        self._shared: tuple[int, int] | None = None
        self._batch: Batch = []
        self._run: Batch = []
        self._records = self._cells = self._bytes = self._run_bytes = self._run_cells = 0
        self._key = ""

    def share(self, rows: int, workers: int) -> None:
        """With the source's length known, batches shrink at its end so all workers end together."""
        self._shared = rows, workers

    def add(self, entry: Entry) -> Iterator[Batch]:
        size = entry.size
        key = entry.record.lower()
        if self._run and (key != self._key or self._run_bytes + size > MOST_BYTES):
            yield from self._end_run()
        self._key = key
        self._run.append(entry)
        self._run_bytes += size
        self._run_cells += entry.cells

    def finish(self) -> Iterator[Batch]:
        yield from self._end_run()
        if self._batch:
            yield self._take()

    def _end_run(self) -> Iterator[Batch]:
        cells, self._run_cells = self._run_cells, 0
        too_big = (
            self._cells + cells > self._most_cells
            or self._bytes + self._run_bytes > self.limit.most
        )
        if self._batch and (too_big or self._has_its_share()):
            yield self._take()
        self._batch += self._run
        self._records += 1
        self._cells += cells
        self._bytes += self._run_bytes
        self._run, self._run_bytes = [], 0
        if self._batch and self._records >= self._most_records:
            yield self._take()

    def _has_its_share(self) -> bool:
        if not self._shared or self._cells < _FEWEST_CELLS:
            return False
        rows, workers = self._shared
        return len(self._batch) * workers >= rows - self._batch[0].position

    def _take(self) -> Batch:
        batch, self._batch = self._batch, []
        self._records = self._cells = self._bytes = 0
        return batch


def _by_block(batch: Batch) -> list[tuple["Block", list[int]]]:
    """Each run of rows from one block, with their positions."""
    runs = groupby(batch, attrgetter("data"))
    return [(block, positions_of(run)) for block, run in runs]


def records_of(batch: Batch) -> dict[str, Batch]:
    """By id in lower case, since REDCap matches ids without regard to case."""
    records: dict[str, Batch] = {}
    for entry in batch:
        records.setdefault(entry.record.lower(), []).append(entry)
    return records


def size_of(batch: Batch) -> int:
    return sum(entry.size for entry in batch)


def positions_of(entries: Iterable[Entry]) -> list[int]:
    return [entry.position for entry in entries]


def halves(batch: Batch) -> tuple[Batch, Batch]:
    """By bytes between records where there are several, else between the rows of the one."""
    records = records_of(batch)
    if len(records) == 1:
        return batch[: len(batch) // 2], batch[len(batch) // 2 :]
    *sizes, total = accumulate(map(size_of, records.values()))
    middle = min(range(len(sizes)), key=lambda index: abs(2 * sizes[index] - total))
    first = set(list(records)[: middle + 1])
    return (
        [entry for entry in batch if entry.record.lower() in first],
        [entry for entry in batch if entry.record.lower() not in first],
    )
