"""redcap-async import --dry-run"""

from collections.abc import Sequence
from dataclasses import astuple, fields
from pathlib import Path
from typing import Any

from redcap_async import AsyncRedcap, Change, ImportPreview
from redcap_async.cli import terminal
from redcap_async.cli.rejections import write_for_spreadsheet
from redcap_async.errors import ApiError
from redcap_async.exports.stored_records import CannotCompareError
from redcap_async.transport.api import is_refusal

_SHOWN_CHANGES, _SHOWN_LENGTH = 10, 30


async def compared(
    redcap: AsyncRedcap, file: Path, options: dict[str, Any], *, auto_number: bool
) -> ImportPreview | None:
    """None for a token that cannot export the records."""
    await redcap.export_metadata()  # with no dictionary, a dry run would prove nothing
    try:
        with terminal.Bars("Comparing") as bars:
            return await redcap.preview_import(
                file, force_auto_number=auto_number, progress=bars, **options
            )
    except (CannotCompareError, ApiError) as error:
        if isinstance(error, ApiError) and not is_refusal(error):
            raise
        terminal.warn("This token cannot export these records, so the file was only validated.")
        return None


def counts(preview: ImportPreview) -> dict[str, int]:
    return {
        "new": len(preview.new),
        "changed": len({change.record.lower() for change in preview.changed}),
        "unchanged": len(preview.unchanged),
        "changed_cells": len(preview.changed),
        "erased_cells": len(preview.erased),
    }


def show(preview: ImportPreview, saved_to: Path | None) -> None:
    # Values go only to a terminal: a pipe or a file is usually someone's log.
    if preview.changed and terminal.out.file.isatty():
        first = sorted(preview.changed, key=lambda change: bool(change.new))[:_SHOWN_CHANGES]
        terminal.print_table(("Row", "Record", "Place", "Field", "Old", "New"), map(_line, first))
        if len(first) < len(preview.changed) and not saved_to:
            terminal.say("--changes FILE lists them all.")
        terminal.say("")
    count = counts(preview)
    terminal.say(
        "Records: {new:,} new, {changed:,} changed, {unchanged:,} unchanged.".format(**count)
    )
    terminal.say(f"{terminal.count(count['erased_cells'], 'cell')} would be erased.")
    if preview.unreadable_columns:
        names = terminal.one_line(", ".join(preview.unreadable_columns))
        terminal.warn(f"This token cannot export {names}, so changes there are not counted.")
    if saved_to:
        terminal.say(f"The changes are in {saved_to}.")


async def write(path: Path, changes: Sequence[Change]) -> None:
    header = [field.name for field in fields(Change)]
    await write_for_spreadsheet(path, [header, *(list(map(str, astuple(c))) for c in changes)])


def _line(change: Change) -> tuple[object, ...]:
    place = " ".join(filter(None, (change.event, change.instrument, change.instance)))
    old, new = (
        t[:_SHOWN_LENGTH] + "..." * (len(t) > _SHOWN_LENGTH) for t in (change.old, change.new)
    )
    return change.row, change.record, place, change.field, old, new or "(erased)"
