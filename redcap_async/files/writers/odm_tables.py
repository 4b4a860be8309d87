"""Grids of ODM text become Arrow tables, typed by the rules of REDCap's."""

import json
from contextlib import suppress
from typing import IO, Any

from redcap_async.extras import needs_extra
from redcap_async.files.writers.column_typing import ColumnType, Typer
from redcap_async.files.writers.sinks import OnMisfit
from redcap_async.formats.odm.grids import Column, Grid
from redcap_async.formats.odm.metadata import OdmMetadata
from redcap_async.values.types import READERS, Kind

with needs_extra("tables"):
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.parquet as pq

_KINDS: dict[str, Kind] = {
    "integer": "integer",
    "float": "number",
    "double": "number",
    "decimal": "number",
    "date": "date",
    "datetime": "datetime",
    "time": "time",
    "boolean": "boolean",
}


def table_of(grid: Grid, design: OdmMetadata, on_misfit: OnMisfit) -> Any:
    names = grid.names(design)
    types = [_type_of(column, name, design) for column, name in names.items()]
    text = {
        kind.name: pa.array(
            _respelled([row.get(column) for row in grid.rows], kind.kind, on_misfit), pa.string()
        )
        for column, kind in zip(names, types, strict=True)
    }
    table = Typer(types, "subject", on_misfit).typed(pa.table(text))
    for index, kind in enumerate(types):
        if kind.is_joined:
            lists = pc.split_pattern(table[index], ",")
            table = table.set_column(index, table.field(index).with_type(lists.type), lists)
    return table


def write_parquet(table: Any, file: IO[bytes]) -> None:
    pq.write_table(table, file)


def _type_of(column: Column, name: str, design: OdmMetadata) -> ColumnType:
    if isinstance(column, str):
        return ColumnType(name, "boolean" if column == "removed" else "text")
    metadata = {"item_oid": column[1], "label": column[1]}
    if not (item := design.items.get(column[1])):
        return ColumnType(name, metadata=metadata)
    metadata["label"] = item.label or item.oid
    if codes := design.code_lists.get(item.code_list or ""):
        metadata["choices"] = json.dumps(codes, ensure_ascii=False)
    if item.multi_select:
        return ColumnType(name, metadata=metadata, is_joined=True)
    if codes:
        return ColumnType(name, "choice", metadata, {code: code for code in codes})
    return ColumnType(name, _KINDS.get(item.data_type, "text"), metadata)


def _respelled(values: list[str | None], kind: Kind, on_misfit: OnMisfit) -> list[str | None]:
    """ODM spells these two kinds otherwise than REDCap. What will stay text is left as it is."""
    if kind not in ("boolean", "datetime"):
        return values
    given, fitting = set(filter(None, values)), {}
    for value in given:
        spelled = {"true": "1", "false": "0"}.get(value, value.replace("T", " ", 1))
        with suppress(ValueError):
            READERS[kind](spelled)
            fitting[value] = spelled
    if on_misfit == "text" and len(fitting) < len(given):
        return values
    return [value and fitting.get(value, value) for value in values]
