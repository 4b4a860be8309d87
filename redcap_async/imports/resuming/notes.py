"""What a checkpoint notes of a running import, and when."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import anyio

from redcap_async.dictionary.design import Design
from redcap_async.files.readers.source import Source
from redcap_async.imports.entries import Batch, json_of, positions_of
from redcap_async.imports.ledger import Witness
from redcap_async.imports.options import ImportOptions
from redcap_async.imports.reading.chunks import Observer
from redcap_async.imports.resuming.checkpoint import Checkpoint
from redcap_async.imports.resuming.row_hashes import hashes_of
from redcap_async.imports.resuming.version_1.text import Fields
from redcap_async.transport.api import Api
from redcap_async.transport.tasks import in_thread
from redcap_async.values.chunk import Chunk


def identity_of(api: Api, design: Design, options: ImportOptions) -> dict[str, Any]:
    """Return what a later run must have in common with this one, to resume it."""
    # A token is 128 random bits, so its hash gives nothing away.
    project = design.project_id or hashlib.sha256(str(api.token).encode()).hexdigest()[:16]
    return {
        "server": str(api.channel.url),
        "project": project,
        "overwrite": options.overwrite,
        "force_auto_number": options.auto_number,
        "record_type": "eav" if options.eav else "flat",
        "date_format": options.date_format,
        "background_process": options.background,
        "validate": options.validate,
    }


def reading_of(options: ImportOptions) -> dict[str, Any]:
    """Return the options that a later run may change only if the saved rows then read the same."""
    return {
        "ignore_columns": sorted(options.ignore_columns),
        "na_values": None if options.na_values is None else sorted(options.na_values),
        "raw_or_label": "label" if options.labels else "raw",
    }


class NoteProgress(Witness):
    """Writes the ledger's changes to a checkpoint.

    A batch is on disk before it leaves, and a cancellation cuts no note short.
    """

    needs_notice = True

    def __init__(self, checkpoint: Checkpoint) -> None:
        self._checkpoint = checkpoint

    async def leaving(self, batch: Batch, once: Batch) -> None:
        await _write(partial(self._checkpoint.sending, batch, once))

    async def taken_back(self, positions: list[int]) -> None:
        await _write(partial(self._checkpoint.refused, positions))

    async def saved(self, batch: Batch, new_ids: Mapping[str, str]) -> None:
        await _write(partial(self._checkpoint.saved, positions_of(batch), new_ids))

    async def unchanged(self, batch: Batch) -> None:
        """They are noted as saved, or a resume would send them after their record's later rows."""
        if batch:
            await self.leaving(batch, [])
            await self.saved(batch, {})


class RecogniseRows(Observer):
    """Gives each row the hashes by which a checkpoint knows it.

    A version 1 checkpoint has none, and is shown the source's raw rows until it has found its own.
    """

    def __init__(self, checkpoint: Checkpoint) -> None:
        self._version_1 = checkpoint.version_1
        self.needs_raw_rows = bool(self._version_1)

    async def verify(self, source: Source, design: Design, options: ImportOptions) -> None:
        """Call this before the source is read."""
        if not (old := self._version_1):
            return
        if dictionary := design.dictionary:
            ticks = [name for name, own in dictionary.columns.items() if own.kind == "checkbox"]
            old.fields = Fields(dictionary.metadata, ticks)
        if source.rereadable:
            id_column = "record" if options.eav else old.fields.id_field or None
            await in_thread(old.verify, source.original, id_column)

    async def saw(self, numbers: Sequence[int], rows: Sequence[Any]) -> None:
        if (old := self._version_1) and not old.located:
            await in_thread(old.feed, zip(numbers, rows, strict=True))

    async def saw_the_end(self) -> None:
        if (old := self._version_1) and not old.located:
            await in_thread(old.finish)

    def encoded(self, entries: Batch, chunk: Chunk) -> None:
        forms = zip(entries, json_of(entries), chunk.rows, chunk.originals, strict=True)
        for entry, sent, row, original in forms:
            entry.hashes = hashes_of(entry.key, sent, row, original, eav=entry.block.wire.eav)


async def _write(note: Callable[[], None]) -> None:
    with anyio.CancelScope(shield=True):
        await in_thread(note)
