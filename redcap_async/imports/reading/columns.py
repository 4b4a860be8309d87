"""Whether a source can stay in columns. It can if no row needs the row reader's judgement."""

import codecs
from collections.abc import AsyncGenerator, Callable, Generator
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

from redcap_async.dictionary.design import Design
from redcap_async.errors import InputError
from redcap_async.files.readers.csv_columns import CsvColumns, UntidyError
from redcap_async.files.readers.footnotes import is_lone
from redcap_async.files.readers.frame_columns import ColumnText, FrameColumns, ParquetColumns
from redcap_async.files.readers.source import Source
from redcap_async.formats.cells import ROW_NUMBERS
from redcap_async.formats.columns import Table, rows_of, texts_of
from redcap_async.imports.entries import Batch, Wire
from redcap_async.imports.options import ImportOptions
from redcap_async.imports.reading.arrow_block import ArrowBlock
from redcap_async.imports.reading.chunks import Held
from redcap_async.transport.tasks import in_thread
from redcap_async.values.cell_text import CellText
from redcap_async.values.column_chunk import ColumnChunk
from redcap_async.values.headers import clean_name
from redcap_async.values.normalise import Normaliser

T = TypeVar("T")
_Reader = CsvColumns | FrameColumns | ParquetColumns


@dataclass(frozen=True, repr=False)
class _HeldColumns:
    """It is worked on in a thread, since Arrow frees the GIL."""

    chunk: ColumnChunk

    async def run(self, work: Callable[[], T]) -> T:
        return await in_thread(work)

    def entries(self, start: int, wire: Wire) -> Batch:
        return ArrowBlock(self.chunk, wire).entries(start)


class ColumnChunks:
    """Reads a table that was found to be tidy, and gives the text that its rows would give."""

    def __init__(self, reader: _Reader, normaliser: Normaliser) -> None:
        self._reader = reader
        self._normaliser = normaliser

    async def read(self, *, again: bool) -> AsyncGenerator[Held, None]:
        chunks = self._chunks()
        try:
            while chunk := await in_thread(next, chunks, None):
                yield _HeldColumns(chunk)
        finally:
            with suppress(ValueError):  # A cancelled thread may still be in it.
                chunks.close()

    def stranded_ids(self) -> list[str]:
        return []

    def _chunks(self) -> Generator[ColumnChunk, None, None]:
        try:
            for piece in self._reader.pieces():
                yield self._normaliser.column_chunk(*piece)
        except UntidyError:
            raise InputError(
                "The file changed while it was read. Wait until it is whole."
            ) from None


def column_chunks(
    source: Source, normaliser: Normaliser, design: Design, options: ImportOptions
) -> ColumnChunks | None:
    """Skim the source, and return None if it must be read as rows. This blocks."""
    first = source.first_row()
    if not first or first[0] != (2 if source.is_delimited else 1):
        return None
    names = list(first[1])
    if not all(isinstance(name, str) for name in names):
        return None
    if not (keys := normaliser.key_columns(first[0], names)):
        return None
    try:
        reader = _reader_for(source, names, normaliser, design, options)
        _skim(reader, names, keys, normaliser)
    except UntidyError:
        return None
    return ColumnChunks(reader, normaliser)


def _reader_for(
    source: Source, names: list[str], normaliser: Normaliser, design: Design, options: ImportOptions
) -> _Reader:
    if (file := source.file) and source.is_delimited:
        is_utf8 = codecs.lookup(file.encoding or "utf-8").name in ("utf-8", "utf-8-sig")
        if not (file.is_plain_csv and is_utf8):
            raise UntidyError
        return CsvColumns(file, names)
    spelling = ColumnText(
        CellText(design.dictionary, options, normaliser.cells.origins),
        (design.dictionary.columns if design.dictionary else {}).get,
        normaliser.id_field,
        is_plain=not options.na_values and options.date_format == "YMD",
    )
    if file:
        return ParquetColumns(file, names, spelling)
    return FrameColumns(source.original, names, spelling)


def _skim(reader: _Reader, names: list[str], keys: dict[str, str], normaliser: Normaliser) -> None:
    # The row reader looks for a repeated header in the first named column.
    first = names[1] if names[0] == ROW_NUMBERS else names[0]
    wanted = list(dict.fromkeys([*keys, *names[:1], first]))
    header, last = set(map(clean_name, names)), None
    for table in reader.skim(wanted):
        _check(table, keys, first, header, normaliser)
        last = table
    if last is None or is_lone(rows_of(last)[-1], next(iter(keys))):  # it may be a footnote
        raise UntidyError


def _check(
    table: Table, keys: dict[str, str], first: str, header: set[str], normaliser: Normaliser
) -> None:
    if not all(normaliser.are_clean(key, texts_of(table[name])) for name, key in keys.items()):
        raise UntidyError
    firsts = {cell.strip(' \t\r\n\xa0\ufeff"').lower() for cell in set(texts_of(table[first]))}
    has_numbers = ROW_NUMBERS in table.column_names
    if firsts & header or (
        has_numbers and not all(map(str.isdecimal, texts_of(table[ROW_NUMBERS])))
    ):
        raise UntidyError
