"""Checked rows on their way to the server."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress, groupby
from operator import attrgetter
from typing import TYPE_CHECKING, Protocol

import orjson

from redcap_async.formats.base import Row
from redcap_async.formats.key_columns import INSTANCE, ROW_KEYS, record_key
from redcap_async.values.normalise import EAV_KEYS

if TYPE_CHECKING:
    from redcap_async.formats.columns import Table


@dataclass(slots=True, repr=False)
class Entry:
    """One row of an import. Its cells are in its block."""

    position: int
    """Its place among the source's rows, from 0. The ledger and a checkpoint know it by this."""
    number: int
    """What the user calls it: the line of a file, or the row of a sheet."""
    record: str
    """The id as the source spells it."""
    key: str
    """The id as `record_key` gives it."""
    block: "Block"
    index: int
    """Its place in the block."""
    size: int
    """In bytes, as JSON."""
    cells: int
    new_instance: bool
    hashes: bytes = b""
    """How a checkpoint recognises it, if there is one."""


Batch = list[Entry]


@dataclass(frozen=True)
class Wire:
    """How a checked row is laid out in a request. It is the same for all rows of an import."""

    id_field: str
    eav: bool
    overwrite: bool
    ignored: Collection[str]

    def to_send(self, row: Row) -> Row:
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

    def flat(self, data: bytes) -> Row:
        """Turn a row's JSON back into a flat row."""
        cells: Row = orjson.loads(data)
        if not self.eav:
            return cells
        name, value = cells.pop("field_name"), cells.pop("value")
        row = {self.id_field: cells.pop("record"), **cells}
        if value or self.overwrite:  # Otherwise REDCap ignores a blank, as in a flat row.
            row[name] = value
        return row

    def renamed(self, data: bytes, record: str) -> bytes:
        """Give a row's JSON another id."""
        cells = orjson.loads(data)
        cells["record" if self.eav else self.id_field] = record
        if self.eav and cells["field_name"] == self.id_field:
            cells["value"] = record
        return orjson.dumps(cells)

    def _as_eav(self, row: Row) -> Row:
        keys = {key: row[key] for key in EAV_KEYS[1:] if key in row}
        name = next(reversed(row))
        if name in ROW_KEYS:  # The row has no value, so it only makes the record exist.
            name = self.id_field
        return {"record": row[self.id_field], **keys, "field_name": name, "value": row[name]}


class Block(Protocol):
    """Holds the cells of some entries, as JSON or as Arrow columns. It never changes."""

    @property
    def wire(self) -> Wire: ...

    @property
    def is_encoded(self) -> bool:
        """Whether `json` is a mere look-up, and so needs no worker thread."""

    def rows(self, indexes: Sequence[int]) -> Iterable[Row]:
        """Return what is sent of each, as a flat row."""

    def json(self, indexes: Sequence[int]) -> Iterable[bytes]: ...

    def table(self, indexes: Sequence[int]) -> "Table | None":
        """Return them as columns, if they are held so and no row lacks a cell."""


class JsonBlock:
    """Rows as the JSON in which they are sent, which is several times smaller than dicts."""

    is_encoded = True

    def __init__(self, wire: Wire) -> None:
        self.wire = wire
        self._data: list[bytes] = []

    def add(self, position: int, number: int, row: Row) -> Entry:
        """Encode one more row. A block is filled before any of its entries is used."""
        cells = self.wire.to_send(row)
        # It is copied because orjson's result keeps its whole oversized buffer.
        data = bytes(memoryview(orjson.dumps(cells)))
        record, instance = row.get(self.wire.id_field, ""), row.get(INSTANCE, "")
        return self.add_json(position, number, record, data, len(cells), is_new(instance))

    def add_json(
        self, position: int, number: int, record: str, data: bytes, cells: int, new_instance: bool
    ) -> Entry:
        self._data.append(data)
        return Entry(
            position,
            number,
            record,
            record_key(record),
            self,
            index=len(self._data) - 1,
            size=len(data) + 1,
            cells=cells,
            new_instance=new_instance,
        )

    def rows(self, indexes: Sequence[int]) -> Iterable[Row]:
        return map(self.wire.flat, self.json(indexes))

    def json(self, indexes: Sequence[int]) -> Iterable[bytes]:
        return map(self._data.__getitem__, indexes)

    def table(self, indexes: Sequence[int]) -> None:
        return None


def is_new(instance: str) -> bool:
    """Whether an instance cell asks REDCap to add an instance."""
    return instance.lower() == "new"


def rows_of(batch: Batch) -> list[Row]:
    return [row for block, indexes in by_block(batch) for row in block.rows(indexes)]


def json_of(batch: Batch) -> list[bytes]:
    return [data for block, indexes in by_block(batch) for data in block.json(indexes)]


def by_block(batch: Batch) -> Iterator[tuple[Block, list[int]]]:
    """Yield each run of entries from one block, as that block and their places in it."""
    for block, run in groupby(batch, attrgetter("block")):
        yield block, [entry.index for entry in run]


def by_record(batch: Batch) -> dict[str, Batch]:
    records: dict[str, Batch] = {}
    for entry in batch:
        records.setdefault(entry.key, []).append(entry)
    return records


def size_of(batch: Batch) -> int:
    return sum(entry.size for entry in batch)


def positions_of(entries: Iterable[Entry]) -> list[int]:
    return [entry.position for entry in entries]
