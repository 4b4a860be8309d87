"""An ODM file as tables."""

from pathlib import Path
from typing import TYPE_CHECKING

from redcap_async.arguments import StrPath, one_of
from redcap_async.files.readers.opening import blocks, opened
from redcap_async.files.readers.record_files import read_odm
from redcap_async.files.writers.sinks import OnMisfit
from redcap_async.formats.base import parse
from redcap_async.formats.odm_grids import grids_of
from redcap_async.formats.odm_metadata import MetadataParser

if TYPE_CHECKING:
    import pyarrow


def read_odm_tables(
    path: StrPath, *, on_misfit: OnMisfit = "text", show_archived: bool = False
) -> "dict[str, pyarrow.Table]":
    """An Arrow table for each form and each repeating group of a CDISC ODM file, by OID.

    Args:
        on_misfit: Whether a column with a value that does not fit its type stays "text", or has
            "null" there and lists the value in its metadata.
        show_archived: Keep deleted rows, marked in a `removed` column.
    """
    from redcap_async.files.writers.odm_tables import table_of

    one_of(on_misfit, "on_misfit", "text", "null")
    with opened(Path(path)) as file:
        (design,) = parse(MetadataParser(), blocks(file))
    grids = grids_of(read_odm(path), design, removed=show_archived)
    return {name: table_of(grid, design, on_misfit) for name, grid in grids.items()}
