"""Text held as Arrow columns, where a blank is null: to and from CSV and rows."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any, TypeAlias

import orjson

from redcap_async.extras import needs_extra
from redcap_async.formats.base import Row

with needs_extra("tables"):
    import pyarrow as pa
    import pyarrow.compute as pc
    from pyarrow import csv

# A table of strings, and one of its columns.
Table: TypeAlias = pa.Table
Cells: TypeAlias = pa.Array | pa.ChunkedArray

_BLANK, _NULL = pa.scalar(""), pa.scalar(None, pa.string())
_QUOTE = pa.scalar('"')
_PLAIN_IN_JSON = bytes(range(32, 256)).translate(None, b'"\\')
_PLAIN_TYPES = {"integer": pa.int64(), "number": pa.float64(), "date": pa.date32()}
_YEAR_0, _POINT = pc.MatchSubstringOptions("0"), pc.MatchSubstringOptions(".")


def text_schema(names: Iterable[str]) -> Any:
    text = pa.string()
    return pa.schema([(name, text) for name in names])


class CsvReader:
    """Reads pieces of CSV that have no header. Its options cost much to make for a wide table."""

    def __init__(self, names: Sequence[str], delimiter: str, only: Sequence[str] = ()) -> None:
        self.names = list(names)
        self._narrowed: dict[tuple[str, ...], CsvReader] = {}
        self._read = csv.ReadOptions(column_names=names, use_threads=False)
        self._parse = csv.ParseOptions(delimiter=delimiter)
        self._convert = csv.ConvertOptions(
            column_types=text_schema(only or names),
            null_values=[""],
            strings_can_be_null=True,
            include_columns=only,
            check_utf8=False,  # a whole piece is checked much faster, by is_utf8
        )

    def only(self, *names: str) -> "CsvReader":
        """Return a reader of the same rows that keeps only these of their columns."""
        if names not in self._narrowed:
            own = [name for name in names if name in self.names]
            self._narrowed[names] = CsvReader(self.names, self._parse.delimiter, own)
        return self._narrowed[names]

    def read(self, data: bytes | memoryview) -> Table | None:
        """None if there are no rows, or one has the wrong number of cells."""
        self._read.block_size = len(data) + 1  # one block, so no line break can cut a cell
        try:
            return csv.read_csv(pa.BufferReader(data), self._read, self._parse, self._convert)
        except pa.ArrowInvalid:
            return None


def is_well_quoted(data: bytes, delimiter: str) -> bool:
    """Arrow reads a stray or unclosed quote in its own way, and says nothing."""
    edges = rf"\x{ord(delimiter):02x}\r\n"
    pattern = rf'\A(?:(?:"(?:[^"]|"")*"|[^"{edges}]*)[{edges}])*\z'
    return b'"' not in data or bool(
        pc.match_substring_regex(pa.scalar(data, pa.binary()), pattern).as_py()
    )


def quoted_csv(table: Table) -> bytes:
    """With no header. Every value is quoted, and each line ends in LF."""
    out = pa.BufferOutputStream()
    csv.write_csv(table, out, csv.WriteOptions(include_header=False))
    return bytes(out.getvalue())


def minimal_csv(table: Table, delimiter: str) -> bytes:
    """With no header, and byte for byte as `write_csv` gives it."""
    special, columns = (delimiter, '"', "\r", "\n"), []
    for cells in table.columns:
        text = bytes_of(cells)
        if marks := [mark for mark in special if ord(mark) in text]:
            doubled = pc.replace_substring(cells, '"', '""') if '"' in marks else cells
            quoted = pc.binary_join_element_wise(_QUOTE, doubled, _QUOTE, _BLANK)
            needs_it = reduce(pc.or_, (pc.match_substring(cells, mark) for mark in marks))
            cells = pc.if_else(needs_it, quoted, cells)
        columns.append(cells)
    lines = pc.binary_join_element_wise(*columns, delimiter, null_handling="replace")
    return bytes_of(pc.binary_join_element_wise(lines, "", "\r\n"))


def json_objects(table: Table, with_blanks: Collection[str]) -> list[bytes]:
    """Return each row as a JSON object. It has blanks only in the columns `with_blanks`."""
    kept, members = set(with_blanks), []
    for name, cells in zip(table.column_names, table.columns, strict=True):
        if name in kept:
            cells = cells.fill_null(_BLANK)
        elif cells.null_count == len(cells):
            continue
        # Each member begins with the end of the one before, which saves a pass over the cells.
        start = f'",{orjson.dumps(name).decode()}:"'
        members.append(pc.binary_replace_slice(_escaped(cells), 0, 0, start))
    if not members:
        return [b"{}"] * len(table)
    rows = pc.binary_join_element_wise(*members, _BLANK, null_handling="replace")
    return [b'{%s"}' % row[2:] if row else b"{}" for row in rows.cast(pa.binary()).to_pylist()]


def _escaped(cells: Cells) -> Cells:
    if not bytes_of(cells).translate(None, _PLAIN_IN_JSON):
        return cells
    encoded = in_one_piece(cells).dictionary_encode()
    texts = [orjson.dumps(text)[1:-1] for text in encoded.dictionary.to_pylist()]
    return pa.array(texts, pa.string()).take(encoded.indices)


def bytes_of(cells: Cells) -> bytes:
    """All of a column's text run together, for a quick search."""
    parts = []
    for chunk in getattr(cells, "chunks", [cells]):
        _, offsets, data = chunk.buffers()
        if len(chunk) and data:
            ends = memoryview(offsets).cast("B")[4 * chunk.offset :][: 4 * len(chunk) + 4].cast("i")
            parts.append(memoryview(data)[ends[0] : ends[-1]])
    return b"".join(parts)


def texts_of(cells: Cells) -> list[str]:
    texts: list[str] = (cells.fill_null("") if cells.null_count else cells).to_pylist()
    return texts


def texts_in(table: Table, name: str) -> list[str]:
    """Blank if there is no such column. This does not list a wide table's names."""
    index = table.schema.get_field_index(name)
    return [""] * len(table) if index < 0 else texts_of(table.column(index))


def in_one_piece(cells: Cells) -> Cells:
    return cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks()


def distinct(cells: Cells) -> list[str]:
    values: list[str] = cells.unique().drop_null().to_pylist()
    return values


def read_plainly(cells: Cells, kind: str) -> Any:
    """As that kind, if each value is a short decimal number or a real ISO date. Else None."""
    if kind not in _PLAIN_TYPES or bytes_of(cells).translate(None, b"0123456789.-"):
        return None
    try:
        typed = cells.cast(_PLAIN_TYPES[kind])
    except pa.ArrowInvalid:
        return None
    if kind == "date":
        return None if pc.starts_with(cells, options=_YEAR_0).true_count else typed
    is_short = (pc.max(pc.binary_length(cells)).as_py() or 0) <= 15  # or a float may lose digits
    return typed if is_short and not pc.ends_with(cells, options=_POINT).true_count else None


def starting_with(cells: Cells, characters: str) -> list[str]:
    """Distinct values, among which are all that start with one of these after any white space."""
    text = bytes_of(cells)
    if not any(map(text.__contains__, characters.encode())):
        return []
    if text.isascii() and not any(map(text.__contains__, b"=@")) and pc.min(cells).as_py() >= "0":
        return []
    return distinct(
        cells.filter(pc.invert(pc.ascii_is_alnum(pc.utf8_slice_codeunits(cells, 0, 1))))
    )


def white_space_in(cells: Cells) -> list[str]:
    """Return the distinct values that are all white space. Some with no space may be left out."""
    text = bytes_of(cells)
    if b" " not in text and b"\xa0" not in text:
        return []
    is_space = pc.utf8_is_space(cells)
    return distinct(cells.filter(is_space)) if is_space.true_count else []


def rewritten(cells: Cells, spellings: Mapping[str, str]) -> Cells:
    places = pc.index_in(cells, pa.array(list(spellings), pa.string()))
    new = pa.array([text or None for text in spellings.values()], pa.string())
    return pc.if_else(places.is_valid(), new.take(places), cells)


def without_blanks(cells: Cells) -> Cells:
    is_blank = pc.equal(cells, _BLANK)
    return pc.if_else(is_blank, _NULL, cells) if pc.any(is_blank).as_py() else cells


def rows_of(table: Table) -> list[Row]:
    names = table.column_names
    columns = map(texts_of, table.columns)
    return [dict(zip(names, cells, strict=True)) for cells in zip(*columns, strict=True)]


def table_of(rows: Sequence[Row], names: Sequence[str]) -> Table:
    schema = text_schema(names)
    columns = pa.array(rows, pa.struct(schema)).flatten()
    return pa.table(list(map(without_blanks, columns)), schema=schema)


def with_columns(table: Table, names: Sequence[str]) -> Table:
    """Just these, in this order. One that it lacks is blank."""
    if (own := table.column_names) == names:
        return table
    columns, blank = dict(zip(own, table.columns, strict=True)), pa.nulls(len(table), pa.string())
    return pa.table([columns.get(name, blank) for name in names], names=names)


def stacked(tables: Sequence[Table], names: Sequence[str]) -> Table:
    """One after another, with nothing copied."""
    return pa.concat_tables(tables) if tables else text_schema(names).empty_table()


def joined(tables: Sequence[Table], names: Sequence[str]) -> Table:
    """Each column in one piece, since a kernel costs much for each piece."""
    return stacked(tables, names).combine_chunks()
