"""Whether a source can stay in columns. It can if no row needs the row reader's judgement."""

import codecs
from collections.abc import Generator

from redcap_async.dictionary.design import Design
from redcap_async.errors import InputError
from redcap_async.files.readers.csv_columns import CsvColumns, UntidyError
from redcap_async.files.readers.footnotes import is_lone
from redcap_async.files.readers.frame_columns import ColumnText, FrameColumns, ParquetColumns
from redcap_async.files.readers.source import Source
from redcap_async.formats.cells import ROW_NUMBERS
from redcap_async.formats.columns import Table, rows_of, texts_of
from redcap_async.imports.options import ImportOptions
from redcap_async.values.cell_text import CellText
from redcap_async.values.chunk import Chunk
from redcap_async.values.headers import clean_name
from redcap_async.values.normalise import Normaliser

_Reader = CsvColumns | FrameColumns | ParquetColumns


class ColumnIntake:
    """All of it blocks."""

    def __init__(self, reader: _Reader, normaliser: Normaliser) -> None:
        self._reader = reader
        self._normaliser = normaliser

    @classmethod
    def of(
        cls, source: Source, normaliser: Normaliser, design: Design, options: ImportOptions
    ) -> "ColumnIntake | None":
        first = source.first_row()
        if not first or first[0] != 1 + source.is_delimited:
            return None
        names = list(first[1])
        if not all(isinstance(name, str) for name in names):
            return None
        if not (keys := normaliser.key_columns(first[0], names)):
            return None
        try:
            reader = _reader_for(source, names, normaliser.id_field, design, options)
            _skim(reader, names, keys, normaliser)
        except UntidyError:
            return None
        return cls(reader, normaliser)

    def chunks(self) -> Generator[Chunk, None, None]:
        try:
            for piece in self._reader.pieces():
                yield self._normaliser.column_chunk(*piece)
        except UntidyError:
            raise InputError(
                "The file changed while it was read. Wait until it is whole."
            ) from None


def _reader_for(
    source: Source, names: list[str], id_field: str, design: Design, options: ImportOptions
) -> _Reader:
    if (file := source.file) and source.is_delimited:
        is_utf8 = codecs.lookup(file.encoding or "utf-8").name in ("utf-8", "utf-8-sig")
        if not (file.is_plain_csv and is_utf8):
            raise UntidyError
        return CsvColumns(file, names)
    spelling = ColumnText(
        CellText(design.dictionary, options, is_table=True),
        (design.dictionary.columns if design.dictionary else {}).get,
        id_field,
        is_plain=not options.na_values and options.date_format == "YMD",
    )
    if file:
        return ParquetColumns(file, names, spelling)
    return FrameColumns(source.original, names, spelling)


def _skim(reader: _Reader, names: list[str], keys: dict[str, str], normaliser: Normaliser) -> None:
    # The row reader looks for a repeated header in the first named column.
    first = names[names[0] == ROW_NUMBERS]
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
