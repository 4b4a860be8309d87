"""Checked columns that wait to be sent, and their CSV."""

import re
from collections.abc import Collection, Sequence

from redcap_async.extras import needs_extra
from redcap_async.formats.base import Row
from redcap_async.formats.columns import Table, quoted_csv, rows_of
from redcap_async.formats.csv import may_have_guarded_cells
from redcap_async.formats.key_columns import ROW_KEYS
from redcap_async.values.chunk import Chunk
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


class Block:
    def __init__(
        self, start: int, chunk: Chunk, id_field: str, ignored: Collection[str], *, overwrite: bool
    ) -> None:
        assert isinstance(chunk, ColumnChunk)
        self.id_field = id_field
        self._start = start
        self._table = chunk.table.select([name for name in chunk.names if name not in ignored])
        self._absent = chunk.absent
        self._overwrite = overwrite

    def measures(self) -> tuple[list[int], list[int]]:
        """Each row's size as JSON, which it may yet go as, and how many cells it counts for."""
        table = self._table
        sizes = filled = pa.repeat(_ZERO, len(table))
        for cells in table.columns:
            if cells.null_count < len(cells):
                sizes = pc.add(sizes, pc.coalesce(pc.binary_length(cells), _ZERO))
                filled = pc.add(filled, cells.is_valid().cast(pa.int32()))
        width = table.num_columns
        for_each = sum(map(len, table.column_names)) // width + _PUNCTUATION
        counts: list[int] = [width] * len(table) if self._overwrite else filled.to_pylist()
        pairs = zip(sizes.to_pylist(), counts, strict=True)
        return (
            [size + count * for_each for size, count in pairs],
            [count + (width - count) // _BLANKS_A_CELL for count in counts],
        )

    def part(self, positions: Sequence[int]) -> Table:
        first, count = positions[0] - self._start, len(positions)
        if list(positions) == list(range(positions[0], positions[0] + count)):
            return self._table.slice(first, count)
        return self._table.take([position - self._start for position in positions])

    def rows(self, positions: Sequence[int]) -> list[Row]:
        rows = rows_of(self.part(positions))
        for row, position in zip(rows, positions, strict=True):
            for name in self._absent.get(position - self._start, ()):
                row.pop(name, None)
        return rows

    def lacks_cells(self, positions: Sequence[int]) -> bool:
        return bool(self._absent) and any(p - self._start in self._absent for p in positions)


def exact_csv(parts: Sequence[tuple[Block, Sequence[int]]], *, overwrite: bool) -> bytes | None:
    """None where a server might read it differently from the same rows as JSON."""
    if any(block.lacks_cells(positions) for block, positions in parts):
        return None
    table = pa.concat_tables([block.part(positions) for block, positions in parts])
    id_field, pairs = parts[0][0].id_field, zip(table.column_names, table.columns, strict=True)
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
    return (
        None
        if is_risky or may_have_guarded_cells(body)
        else ",".join(names).encode() + b"\n" + body
    )
