"""A data frame or a Parquet file as columns of text: the text that its rows would give."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date
from typing import Any

from redcap_async.dictionary.fields import Column
from redcap_async.extras import needs_extra
from redcap_async.files.readers.csv_columns import Piece, UntidyError
from redcap_async.files.readers.frames import arrow_values, named_levels, pandas_values
from redcap_async.files.readers.opening import opened
from redcap_async.files.readers.record_files import RecordFile
from redcap_async.formats.columns import (
    Cells,
    Table,
    bytes_of,
    in_one_piece,
    quoted_csv,
    read_plainly,
    without_blanks,
)
from redcap_async.values.cell_text import CellText
from redcap_async.values.headers import clean_name

with needs_extra("tables"):
    import pyarrow as pa
    import pyarrow.parquet as pq

_PIECE_CELLS = 1_000_000
# Python objects that Arrow holds without changing any, where a column has only one kind.
_OBJECT_TYPES = {str: pa.string(), bool: pa.bool_(), int: pa.int64(), date: pa.date32()}


class FrameColumns:
    """A frame is turned into text once, so what is sent is what was checked."""

    def __init__(self, frame: Any, names: list[str], spelling: "ColumnText") -> None:
        self._frame = frame
        self._names = names
        self._spelling = spelling

    def skim(self, names: Sequence[str]) -> Iterator[Table]:
        """Some columns, and then the last row whole. Raises UntidyError."""
        with _as_untidy():
            self._text = self._spelling.table(self._names, _columns_of(self._frame))
        step = max(1, _PIECE_CELLS // len(self._names))
        yield from (piece.select(names) for piece in _slices(self._text, step))
        yield self._text.slice(len(self._text) - 1)

    def pieces(self) -> Iterator[Piece]:
        first = 1
        for table in _slices(self._text, max(1, _PIECE_CELLS // len(self._names))):
            yield range(first, first := first + len(table)), table, 0


class ParquetColumns:
    """Reads a Parquet file twice, and holds the second reading to what the first one checked."""

    def __init__(self, file: RecordFile, names: list[str], spelling: "ColumnText") -> None:
        self._file = file
        self._names = names
        self._spelling = spelling
        self._checked: list[int] = []

    def skim(self, names: Sequence[str]) -> Iterator[Table]:
        for _, table, fingerprint in self._read():
            self._checked.append(fingerprint)
            yield table.select(names)
        yield table.slice(len(table) - 1)

    def pieces(self) -> Iterator[Piece]:
        checked = iter(self._checked)
        for piece in self._read():
            if piece[2] != next(checked, None):
                raise UntidyError
            yield piece
        if next(checked, None) is not None:
            raise UntidyError

    def _read(self) -> Iterator[Piece]:
        first = 1
        with opened(self._file.path) as file, _as_untidy():
            step = max(1, _PIECE_CELLS // len(self._names))
            for batch in pq.ParquetFile(file).iter_batches(step, use_threads=False):
                table = self._spelling.table(self._names, _columns_of(batch))
                fingerprint = zlib.crc32(
                    quoted_csv(table), zlib.crc32(str(batch.schema.names).encode())
                )
                yield range(first, first := first + len(table)), table, fingerprint


class ColumnText:
    """Arrow spells the values that are plain. Each other distinct value goes through CellText."""

    def __init__(
        self,
        cells: CellText,
        column_of: Callable[[str], Column | None],
        id_field: str,
        *,
        is_plain: bool,
    ) -> None:
        """Without `is_plain`, options may change any number or date."""
        self._cells = cells
        self._column_of = column_of
        self._id = id_field
        self._is_plain = is_plain

    def table(self, names: Sequence[str], columns: Sequence[Any]) -> Table:
        if len(names) != len(columns):
            raise UntidyError
        return pa.table(list(map(self._text, map(clean_name, names), columns)), names=names)

    def _text(self, name: str, values: Any) -> Cells:
        if isinstance(values, list):
            return self._one_by_one(name, values)
        if isinstance(values, pa.ChunkedArray):
            values = in_one_piece(values)
        if str(values.type) in ("string", "large_string", "string_view", "null"):
            values.validate(full=True)  # that it is UTF-8
            return without_blanks(values.cast(pa.string()))
        if self._is_plain and (text := self._cast(name, values)) is not None:
            return text
        if pa.types.is_floating(values.type) and values.type != pa.float64():
            return self._one_by_one(name, arrow_values(values))
        encoded = values.dictionary_encode()
        return self._one_by_one(name, arrow_values(encoded.dictionary)).take(encoded.indices)

    def _cast(self, name: str, values: Any) -> Cells | None:
        column, kind = self._column_of(name), values.type
        validation = column.validation if column else ""
        if pa.types.is_integer(kind) or kind == pa.float64():
            if validation.startswith("number_"):
                return None
            text = values.cast(pa.string())
            self._cells.origins.numbers.add(name)
            if kind == pa.float64():
                self._cells.origins.fractions.add(name)
                self._cells.origins.typed.add(name)
            # No exponent, which Arrow writes from 1e10, and no nan or inf.
            return None if any(map(bytes_of(text).__contains__, b"en")) else text
        is_moment = pa.types.is_timestamp(kind) and not kind.tz
        if not validation.startswith("date_") or not (is_moment or kind == pa.date32()):
            return None
        days = values.cast(pa.date32(), safe=False)
        text = days.cast(pa.string())
        is_iso = read_plainly(text, "date") is not None
        return text if is_iso and (not is_moment or days.cast(kind).equals(values)) else None

    def _one_by_one(self, name: str, values: list[Any]) -> Cells:
        if name == self._id:
            texts = [v if type(v) is str else self._cells.of_id(v, name) for v in values]
        else:
            found = [self._cells.of(value, name, 0) for value in values]
            if len(texts := [text for text in found if text is not None]) < len(found):
                raise UntidyError
        return pa.array([text or None for text in texts], pa.string())


@contextmanager
def _as_untidy() -> Iterator[None]:
    """The row reader says what is wrong with a value, and in which row."""
    try:
        yield
    except (TypeError, ValueError, OverflowError, pa.ArrowException):
        raise UntidyError from None


def _slices(table: Table, step: int) -> Iterator[Table]:
    return (table.slice(start, step) for start in range(0, len(table), step))


def _columns_of(frame: Any) -> list[Any]:
    """Each is an Arrow array, or a list of Python values."""
    if hasattr(frame, "to_arrow"):  # polars
        frame = frame.to_arrow()
    if isinstance(frame, pa.Table | pa.RecordBatch):
        pairs = zip(frame.schema.names, frame.columns, strict=True)
        return [cells for name, cells in pairs if not name.startswith("__index_level_")]
    levels = map(frame.index.get_level_values, named_levels(frame))
    return list(map(_from_pandas, [*levels, *(column for _, column in frame.items())]))


def _from_pandas(column: Any) -> Any:
    kind = None
    if column.dtype == object:
        kinds = set(map(type, column.dropna().tolist())) or {str}
        if len(kinds) > 1 or (kind := _OBJECT_TYPES.get(kinds.pop())) is None:
            return pandas_values(column)
    try:
        values = pa.array(column.array, kind, from_pandas=True)
    except (TypeError, ValueError, OverflowError, pa.ArrowException):
        return pandas_values(column)
    return pandas_values(column) if isinstance(values.type, pa.BaseExtensionType) else values
