"""Rows from pandas, polars and Arrow. No library is imported unless the user's data is its own."""

from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any

from redcap_async.errors import InputError, needs_extra
from redcap_async.files.readers.grid import check_names

_SLICE_CELLS = 20_000


def frame_reader(source: object) -> Callable[[Any], Iterator[dict[str, Any]]] | None:
    for kind in type(source).__mro__:
        library, name = kind.__module__.partition(".")[0], kind.__name__
        if (library, name) == ("pandas", "DataFrame"):
            return _pandas_rows
        if (library, name) == ("polars", "DataFrame"):
            return _polars_rows
        if library == "pyarrow" and name in ("Table", "RecordBatch"):
            return lambda table: _arrow_rows([table])
    return None


def parquet_rows(file: IO[bytes]) -> Iterator[dict[str, Any]]:
    with needs_extra("tables"):
        import pyarrow as pa
        import pyarrow.parquet as pq
    try:
        parquet = pq.ParquetFile(file)
        if parquet.num_row_groups:  # older pyarrow cannot iterate over none
            yield from _arrow_rows(parquet.iter_batches(_step(len(parquet.schema_arrow))))
    except pa.ArrowException as error:
        raise InputError(f"The Parquet file cannot be read ({error}). Save it again.") from None


def _step(width: int) -> int:
    return max(1, _SLICE_CELLS // max(1, width))


def _zipped(names: list[Any], columns: list[list[Any]]) -> Iterator[dict[str, Any]]:
    return (dict(zip(names, cells, strict=True)) for cells in zip(*columns, strict=True))


def _pandas_rows(frame: Any) -> Iterator[dict[str, Any]]:
    # A named index holds data, often the id. An unnamed one only numbers the rows.
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    names = [*levels, *frame.columns]
    check_names(names, "The data frame")
    step = _step(len(names)) * 10  # slicing costs pandas much for each column
    for start in range(0, len(frame), step):
        part = frame.iloc[start : start + step]
        columns = [part.index.get_level_values(level) for level in levels]
        columns += [column for _, column in part.items()]
        # As a Python float, a float32's 0.1 would be 0.10000000149.
        yield from _zipped(
            names,
            [
                list(column.to_numpy("float32", na_value=float("nan")))
                if str(column.dtype).lower().startswith(("float32", "float[pyarrow]"))
                else column.tolist()
                for column in columns
            ],
        )


def _polars_rows(frame: Any) -> Iterator[dict[str, Any]]:
    check_names(frame.columns, "The data frame")
    for part in frame.iter_slices(_step(frame.width)):
        columns = [
            column.cast(str).cast(float) if str(column.dtype) == "Float32" else column
            for column in part.iter_columns()
        ]
        yield from _zipped(part.columns, [column.to_list() for column in columns])


def _arrow_rows(tables: Iterable[Any]) -> Iterator[dict[str, Any]]:
    for table in tables:
        check_names(table.column_names, "The table")
        names = [name for name in table.column_names if not name.startswith("__index_level_")]
        step = _step(len(names))
        for start in range(0, len(table), step):
            columns = [
                column.cast("string").cast("double") if column.type == "float" else column
                for column in table.slice(start, step).select(names).columns
            ]
            yield from _zipped(names, [column.to_pylist() for column in columns])
