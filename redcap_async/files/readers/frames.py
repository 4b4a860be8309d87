"""Rows from pandas, polars and Arrow. No library is imported unless the user's data is its own."""

import math
import re
import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from numbers import Real
from typing import IO, Any

from redcap_async.errors import InputError
from redcap_async.extras import needs_extra
from redcap_async.files.readers.footnotes import (
    IdShapes,
    NumberedRow,
    is_blank_row,
    is_empty,
    mark_footnotes,
)
from redcap_async.files.readers.header_search import (
    SAMPLE_LINES,
    Guide,
    check_names,
    refuse_fields_in_rows,
)
from redcap_async.formats.cells import ROW_NUMBERS, UNNAMED, Unreadable

_SLICE_CELLS = 20_000
_ONLY_IN_METADATA = Unreadable(
    "",
    "This was the index of a pandas frame, and the table has only a description of it, which "
    "may be out of date. Call reset_index() before you save or convert the frame.",
)


def first_rows(frame: Any) -> Any:
    """Enough for the row reader to judge its layout by."""
    return frame.head(SAMPLE_LINES) if hasattr(frame, "head") else frame  # Arrow is read lazily


def frame_reader(source: object) -> Callable[[Any], Iterator[dict[str, Any]]] | None:
    for kind in type(source).__mro__:
        library, name = kind.__module__.partition(".")[0], kind.__name__
        if (library, name) == ("pandas", "DataFrame"):
            return _pandas_rows
        if (library, name) == ("polars", "DataFrame"):
            return _polars_rows
        if library == "pyarrow" and name in ("Table", "RecordBatch"):
            return lambda table: _arrow_rows([table], table.schema)
    return None


def parquet_rows(file: IO[bytes]) -> Iterator[dict[str, Any]]:
    with needs_extra("tables"):
        import pyarrow as pa
        import pyarrow.parquet as pq
    try:
        parquet = pq.ParquetFile(file)
        if parquet.num_row_groups:  # older pyarrow cannot iterate over none
            schema = parquet.schema_arrow
            yield from _arrow_rows(parquet.iter_batches(_step(len(schema))), schema)
    except pa.ArrowException as error:
        raise InputError(f"The Parquet file cannot be read ({error}). Save it again.") from None


def tidied(rows: Iterator[dict[str, Any]], guide: Guide) -> Iterator[NumberedRow]:
    """A frame that was read from a sheet has the sheet's faults."""
    if not (sample := list(islice(rows, SAMPLE_LINES))):
        return iter(())
    first = next((name for name in sample[0] if name != ROW_NUMBERS), "")
    refuse_fields_in_rows([first, *(row.get(first) for row in sample)], guide)
    numbered: Iterator[NumberedRow] = enumerate(chain(sample, rows), 1)
    numbered = (pair for pair in numbered if not is_blank_row(pair[1]))
    if nameless := {name for name in sample[0] if re.fullmatch(r"Unnamed: \d+", str(name))}:
        numbered = (
            (number, {k: v for k, v in row.items() if not (k in nameless and is_empty(v))})
            for number, row in numbered
        )
    if not guide.has_footnotes:
        return numbered
    return mark_footnotes(numbered, guide.id_among(list(sample[0])), IdShapes())


def _step(width: int) -> int:
    return max(1, _SLICE_CELLS // max(1, width))


def _zipped(names: list[Any], columns: list[list[Any]]) -> Iterator[dict[str, Any]]:
    return (dict(zip(names, cells, strict=True)) for cells in zip(*columns, strict=True))


def named_levels(frame: Any) -> list[Any]:
    """A named index holds data, often the id. An unnamed one only numbers the rows."""
    return [name for name in frame.index.names if name is not None and name not in frame.columns]


def _pandas_rows(frame: Any) -> Iterator[dict[str, Any]]:
    levels = named_levels(frame)
    names = _with_row_numbers([*levels, *frame.columns])
    check_names(names, "The data frame")
    step = _step(len(names)) * 10  # slicing costs pandas much for each column
    for start in range(0, len(frame), step):
        part = frame.iloc[start : start + step]
        columns = [part.index.get_level_values(level) for level in levels]
        columns += [column for _, column in part.items()]
        yield from _zipped(names, list(map(pandas_values, columns)))


def pandas_values(column: Any) -> list[Any]:
    kind = column.dtype
    if (arrow := getattr(kind, "pyarrow_dtype", None)) is not None:
        import pyarrow as pa

        return arrow_values(pa.array(column.array, arrow))
    if (categories := getattr(kind, "categories", None)) is not None:
        values = [*pandas_values(categories), None]  # a missing one has the code -1
        return [values[code] for code in column.array.codes]
    if getattr(kind, "kind", "") == "M" and column.min().year < 1:
        raise InputError("A column has a date before the year 1. Correct it, or clear it.")
    # As a Python float, a float32's 0.1 would be 0.10000000149.
    if narrow := re.search(r"float(16|32)", str(kind).lower()):
        return list(column.to_numpy(narrow[0], na_value=float("nan")))
    return list(column.tolist())


def _polars_rows(frame: Any) -> Iterator[dict[str, Any]]:
    names = _with_row_numbers(frame.columns)
    check_names(names, "The data frame")
    for part in frame.iter_slices(_step(frame.width)):
        columns = [
            column.cast(str).cast(float) if str(column.dtype) in ("Float16", "Float32") else column
            for column in part.iter_columns()
        ]
        yield from _zipped(names, [column.to_list() for column in columns])


def _arrow_rows(tables: Iterable[Any], schema: Any) -> Iterator[dict[str, Any]]:
    own = [name for name in schema.names if not name.startswith("__index_level_")]
    # pandas keeps an index that counts evenly in the metadata alone, which outlives a sort.
    indexes = (schema.pandas_metadata or {}).get("index_columns", ())
    named = (index.get("name") for index in indexes if isinstance(index, dict))
    described = [name for name in named if name not in (None, *own)]
    names = [*described, *_with_row_numbers(own)]
    check_names(names, "The table")
    step = _step(len(names))
    for table in tables:
        for start in range(0, len(table), step):
            part = table.slice(start, step).select(own)
            unknown = [[_ONLY_IN_METADATA] * len(part) for _ in described]
            yield from _zipped(names, [*unknown, *map(arrow_values, part.columns)])


def arrow_values(column: Any) -> list[Any]:
    try:
        values: list[Any] = column.to_pylist()
    except (UnicodeDecodeError, OverflowError, ValueError) as error:
        raise InputError(
            f"A column of the type {column.type} has a value that cannot be read "
            f"({type(error).__name__}). Correct it, or clear it."
        ) from None
    kind = column.type
    for wrapper in ("storage_type", "value_type"):
        kind = getattr(kind, wrapper, kind)
    if str(kind) not in ("float", "halffloat"):
        return values
    code = "e" if str(kind) == "halffloat" else "f"
    return [_shortest(float(v), code) if isinstance(v, Real) else v for v in values]


def _shortest(number: float, code: str) -> float:
    """The fewest digits that give the same narrow float."""
    if math.isfinite(number):
        for digits in range(1, 10):
            with suppress(OverflowError):
                if struct.pack(code, short := float(f"{number:.{digits}g}")) == struct.pack(
                    code, number
                ):
                    return short
    return number


def _with_row_numbers(names: list[Any]) -> list[Any]:
    """Names what is left of an index that was saved in a CSV and read back."""
    is_index = len(names) > 1 and str(names[0]).lower() in UNNAMED
    return [ROW_NUMBERS, *names[1:]] if is_index else list(names)
