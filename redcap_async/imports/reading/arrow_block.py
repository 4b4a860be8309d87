"""Checked columns that wait to be sent, and their CSV."""

import re
from collections.abc import Iterable, Sequence
from itertools import count, repeat

import orjson

from redcap_async.extras import needs_extra
from redcap_async.formats.base import Row
from redcap_async.formats.columns import Table, json_objects, quoted_csv, rows_of, texts_in
from redcap_async.formats.csv import may_have_guarded_cells
from redcap_async.formats.key_columns import INSTANCE, ROW_KEYS, record_key
from redcap_async.imports.entries import Batch, Entry, Wire, is_new
from redcap_async.values.column_chunk import ColumnChunk

with needs_extra("tables"):
    import pyarrow as pa
    import pyarrow.compute as pc

_NAME = re.compile(r"\w+", re.ASCII)
# What a name's quotes, a value's quotes, the colon and the comma take in JSON.
_PUNCTUATION = 6
# PHP holds a blank in a fraction of the memory that saving a value takes.
_BLANKS_A_CELL = 8
_ZERO = pa.scalar(0, pa.int32())


class ArrowBlock:
    """Rows as columns of text, in which a blank is null. They are encoded only when they leave."""

    is_encoded = False

    def __init__(self, chunk: ColumnChunk, wire: Wire) -> None:
        self.wire = wire
        self._numbers = chunk.numbers
        self._table = chunk.table.select([n for n in chunk.names if n not in wire.ignored])
        self._absent = chunk.absent

    def entries(self, start: int) -> Batch:
        ids, instances = texts_in(self._table, self.wire.id_field), texts_in(self._table, INSTANCE)
        sizes, cells = self._measures()
        return list(
            map(
                Entry,
                count(start),
                self._numbers,
                ids,
                map(record_key, ids),
                repeat(self),
                count(),
                sizes,
                cells,
                map(is_new, instances),
            )
        )

    def rows(self, indexes: Sequence[int]) -> Iterable[Row]:
        for row, index in zip(rows_of(self._part(indexes)), indexes, strict=True):
            for name in self._absent.get(index, ()):
                row.pop(name, None)
            yield self.wire.to_send(row)

    def json(self, indexes: Sequence[int]) -> Iterable[bytes]:
        if (table := self.table(indexes)) is None:
            return map(orjson.dumps, self.rows(indexes))
        return json_objects(table, table.column_names if self.wire.overwrite else ROW_KEYS)

    def table(self, indexes: Sequence[int]) -> Table | None:
        return self._part(indexes) if self._absent.keys().isdisjoint(indexes) else None

    def _measures(self) -> tuple[list[int], list[int]]:
        """Return each row's size as JSON, which it may yet go as, and the cells it counts for."""
        table = self._table
        sizes = filled = pa.repeat(_ZERO, len(table))
        for cells in table.columns:
            if cells.null_count < len(cells):
                sizes = pc.add(sizes, pc.coalesce(pc.binary_length(cells), _ZERO))
                filled = pc.add(filled, cells.is_valid().cast(pa.int32()))
        width = table.num_columns
        for_each = sum(map(len, table.column_names)) // width + _PUNCTUATION
        counts: list[int] = [width] * len(table) if self.wire.overwrite else filled.to_pylist()
        pairs = zip(sizes.to_pylist(), counts, strict=True)
        return (
            [size + cells * for_each for size, cells in pairs],
            [cells + (width - cells) // _BLANKS_A_CELL for cells in counts],
        )

    def _part(self, indexes: Sequence[int]) -> Table:
        first = indexes[0]
        if list(indexes) == list(range(first, first + len(indexes))):
            return self._table.slice(first, len(indexes))
        return self._table.take(indexes)


def exact_csv(tables: Sequence[Table], wire: Wire) -> bytes | None:
    """Return None where a server might read the CSV differently from the same rows as JSON."""
    table, id_field, overwrite = pa.concat_tables(tables), wire.id_field, wire.overwrite
    pairs = zip(table.column_names, table.columns, strict=True)
    names = [
        name
        for name, cells in pairs
        if name != id_field and (overwrite or name in ROW_KEYS or cells.null_count < len(cells))
    ]
    if not all(map(_NAME.fullmatch, names := [id_field, *names])):
        return None
    body = quoted_csv(table.select(names))
    # PHP takes a backslash for an escape, and servers may rewrite line ends or undo a guard.
    is_risky = any(mark in body for mark in b"\\\r\0") or body.count(b"\n") != len(table)
    if is_risky or may_have_guarded_cells(body):
        return None
    return ",".join(names).encode() + b"\n" + body
