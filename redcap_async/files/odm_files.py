"""An ODM file as tables."""

from pathlib import Path
from typing import TYPE_CHECKING

from redcap_async.arguments import StrPath, one_of
from redcap_async.files.readers.opening import blocks, opened
from redcap_async.files.readers.record_files import read_odm
from redcap_async.files.writers.sinks import OnMisfit
from redcap_async.formats.base import parse
from redcap_async.formats.odm.grids import grids_of
from redcap_async.formats.odm.metadata import MetadataParser

if TYPE_CHECKING:
    import pyarrow


def read_odm_tables(
    path: StrPath, *, on_misfit: OnMisfit = "text", show_archived: bool = False
) -> "dict[str, pyarrow.Table]":
    """Read a CDISC ODM file from any system as Arrow tables. Needs the `tables` extra.

    Args:
        path: The file.
        on_misfit: What to do if a value does not fit its column's type. "text" keeps the column as
            text, with a warning. "null" makes the cell null, and lists it under `misfits` in the
            column's metadata.
        show_archived: Keep deleted rows, marked in a `removed` column.

    Returns:
        A table for each form and each repeating group, by OID.

    Raises:
        InputError: The file is missing, or cannot be understood.
    """
    from redcap_async.files.writers.odm_tables import table_of

    one_of(on_misfit, "on_misfit", "text", "null")
    with opened(Path(path)) as file:
        (design,) = parse(MetadataParser(), blocks(file))
    grids = grids_of(read_odm(path), design, removed=show_archived)
    return {name: table_of(grid, design, on_misfit) for name, grid in grids.items()}
