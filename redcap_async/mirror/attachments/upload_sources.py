"""What to upload, from a folder's index, a spreadsheet or rows."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from redcap_async.errors import InputError
from redcap_async.files.file_hashes import size_and_sha256
from redcap_async.files.readers.header_search import Guide
from redcap_async.files.readers.source import RecordSource, Source
from redcap_async.formats.cells import ROW_NUMBERS
from redcap_async.formats.key_columns import EVENT, INSTANCE
from redcap_async.mirror.attachments.index import FileIndex
from redcap_async.mirror.attachments.listing import Spot
from redcap_async.mirror.attachments.transfers import GONE
from redcap_async.mirror.index_file import NAME
from redcap_async.reports import AttachmentReport
from redcap_async.transport.tasks import in_thread
from redcap_async.values.spelling import to_text

_MISSING = "The download did not get it. Finish the download first, with a token that sees it."
_ALIASES = {EVENT: "event", INSTANCE: "repeat_instance", "instance": "repeat_instance"}
_COLUMNS = ("record", "event", "field", "repeat_instance", "path")


@dataclass(frozen=True, repr=False)
class Wanted:
    """A file on disk, and the spot that it is meant for."""

    spot: Spot
    path: Path
    name: str
    facts: tuple[int, str] | None = None
    """The size and hash that an index gives."""

    def problem(self) -> str | None:
        """With the file itself. This blocks."""
        if not (self.path.is_file() and os.access(self.path, os.R_OK)):
            return "The file is missing or cannot be read. Check the path."
        if self.facts and size_and_sha256(self.path) != self.facts:
            return "The file has changed since it was downloaded. Download it again."
        return None


def folder_in(source: RecordSource) -> Path | None:
    return Path(source) if isinstance(source, str | os.PathLike) and Path(source).is_dir() else None


async def wanted_from(source: RecordSource) -> tuple[list[Wanted], AttachmentReport]:
    """The report has what an index names but cannot give."""
    if folder := folder_in(source):
        return await in_thread(_from_index, folder)
    rows = Source(source)
    rows.expect(Guide(("record",), has_footnotes=False))
    base = rows.file.path.parent if rows.file else Path()
    wanted = [_from_row(number, row, base) for number, row in await rows.all_rows()]
    return wanted, AttachmentReport()


def _from_index(folder: Path) -> tuple[list[Wanted], AttachmentReport]:
    if (index := FileIndex(folder)).owner is None:
        raise InputError(
            f"{folder} has no {NAME}. Give a folder that download_attachments made, or a "
            "spreadsheet with the columns record, field and path."
        )
    report = AttachmentReport(
        skipped=[e.spot.item(reason=GONE) for e in index.entries.values() if e.gone],
        failed=[spot.item(reason=_MISSING) for spot in index.missing.values()],
    )
    return [
        Wanted(entry.spot, index.inside(entry.path), entry.name, (entry.size, entry.sha256))
        for entry in index.current()
    ], report


def _from_row(number: int, row: Any, base: Path) -> Wanted:
    if not isinstance(row, Mapping):
        raise InputError(f"Row {number} must be a mapping with record, field and path.")
    names = {given: str(given).strip().lower() for given in row if given != ROW_NUMBERS}
    cells = {_ALIASES.get(name, name): row[given] for given, name in names.items()}
    # A misspelt instance column would otherwise put every file into instance 1.
    if unknown := cells.keys() - _COLUMNS:
        raise InputError(
            f"Row {number} has a column {min(unknown)!r}. Use only {', '.join(_COLUMNS)}."
        )
    try:
        record, event, field, instance, path = (
            (str(cell) if isinstance(cell, os.PathLike) else to_text(cell)).strip()
            for cell in map(cells.get, _COLUMNS)
        )
    except TypeError as error:
        raise InputError(f"Row {number}: {error}") from None
    if not (record and field and path):
        raise InputError(f"Row {number} needs a record, a field and a path.")
    instance = instance.removesuffix(".0")
    instance = str(int(instance)) if instance.isdecimal() else instance
    return Wanted(Spot(record, event, field, instance), base / path, Path(path).name)
