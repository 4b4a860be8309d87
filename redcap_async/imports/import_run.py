"""A batched import: read, check, cut, and send concurrently where that is safe."""

import hashlib
from collections.abc import Iterator
from contextlib import ExitStack, aclosing
from pathlib import Path
from typing import Any

import anyio
from anyio import to_thread
from anyio.abc import TaskGroup

from redcap_async.bulk.design_reading import read_design
from redcap_async.bulk.progress import Meter
from redcap_async.dictionary.chunk import Chunk
from redcap_async.dictionary.design import Design
from redcap_async.errors import ImportIncompleteError, InputError
from redcap_async.files.readers.source import Source
from redcap_async.imports.batch_sending import Sender
from redcap_async.imports.checkpoint import Checkpoint, State
from redcap_async.imports.failure_summary import summary
from redcap_async.imports.import_account import Ledger, by_row
from redcap_async.imports.import_options import ImportOptions
from redcap_async.imports.intake import Intake
from redcap_async.imports.row_batches import Batch, Batcher, Encoder, Entry
from redcap_async.reports import ImportReport, ProgressCallback, Rejection
from redcap_async.transport.api import Api
from redcap_async.transport.tasks import task_group


class _InvalidDataError(Exception):
    """Validation stops the import. The ledger has the reasons."""


async def validate(api: Api, source: Source, options: ImportOptions) -> list[Rejection]:
    intake = Intake(source, await read_design(api, in_full=True), options)
    if source.rereadable:
        await intake.survey(lambda record: None)
    else:
        async for _ in intake.chunks():
            pass
    intake.warn_of_ranges()
    return by_row(intake.take_rejections())


async def run_import(
    api: Api,
    source: Source,
    options: ImportOptions,
    checkpoint: Path | None,
    progress: ProgressCallback | None,
) -> ImportReport:
    meter = Meter(progress)
    api = meter.watch(api)
    design = await read_design(api, in_full=options.validate or source.is_xml)
    if options.auto_number:
        _check_auto_numbering(design)
    intake = Intake(source, design, options)
    with ExitStack() as stack:
        if checkpoint:
            identity = _identity(api, design, options)

            def open_checkpoint() -> None:
                intake.checkpoint = Checkpoint(checkpoint, identity, intake.piece_size)
                stack.callback(intake.checkpoint.close)
                intake.piece_size = intake.checkpoint.piece_size

            await to_thread.run_sync(open_checkpoint)
        return await _Import(api, intake, options, meter).run()


class _Import:
    def __init__(self, api: Api, intake: Intake, options: ImportOptions, meter: Meter) -> None:
        self._intake = intake
        self._options = options
        self._meter = meter
        self._ledger = Ledger()
        self._batcher = Batcher(options.batch_size)
        self._checkpoint = intake.checkpoint
        self._sender = Sender(api, options, self._batcher, self._ledger, meter, self._checkpoint)
        self._position = 0
        self._flights: dict[anyio.Event, set[str]] = {}
        self._workers = 1 if options.auto_number else api.channel.slots.limit
        # One more than can be in flight, so that a freed slot finds a batch ready.
        self._room = anyio.Semaphore(self._workers + 1)
        self._background_ids: set[str] = set()
        if self._checkpoint:
            self._ledger.auto_ids |= self._checkpoint.auto_ids

    async def run(self) -> ImportReport:
        intake, sender = self._intake, self._sender
        if intake.source.rereadable and (self._options.validate or self._checkpoint):
            self._meter.show()  # checking a big file takes a while
            rows = await intake.survey(self._ledger.expect)
            if not self._options.batch_size:
                self._batcher.share(rows, self._workers)
            self._meter.total = self._ledger.records
            intake.warn_of_ranges()
        self._meter.show()
        async with task_group() as group:
            try:
                await self._feed(group)
            except Exception as error:
                # Batches in flight are left to finish, so that their outcome is known.
                sender.failure = sender.failure or error
        failure = sender.failure
        if failure and not (sender.has_sent or self._ledger.any_saved or self._ledger.rejected):
            raise failure
        report = self._ledger.report(
            ignored=intake.normaliser.ignored, background=self._options.background
        )
        if failure or report.unknown:
            cause = None if isinstance(failure, _InvalidDataError) else failure
            raise ImportIncompleteError(
                summary(report, cause or sender.why_unknown), report=report
            ) from cause
        if not intake.surveyed:
            intake.warn_of_ranges()
        return report

    async def _feed(self, group: TaskGroup) -> None:
        intake, sender = self._intake, self._sender
        self._note_rejections()
        async with aclosing(intake.chunks()) as chunks:
            # After a failure, the rest is read only if it can change the report.
            while not sender.failure or self._must_read_on():
                if not (chunk := await anext(chunks, None)):
                    break
                self._note_rejections()
                for entry in list(self._entries(chunk)):
                    for batch in self._batcher.add(entry):
                        await self._launch(batch, group)
        for batch in self._batcher.finish():
            await self._launch(batch, group)

    def _must_read_on(self) -> bool:
        """To find the later rows of saved records, and the rows that an earlier run saved."""
        intake = self._intake
        if self._checkpoint and self._position < self._checkpoint.rows_reached:
            return True
        return intake.source.rereadable and not intake.surveyed and self._sender.has_sent

    def _note_rejections(self) -> None:
        found = self._intake.take_rejections()
        if self._sender.failure:
            return
        self._ledger.reject(found)
        if self._intake.fatal or (found and not self._options.skip_invalid):
            self._sender.failure = _InvalidDataError()

    def _entries(self, chunk: Chunk) -> Iterator[Entry]:
        ledger, encoder = self._ledger, self._encoder()
        start, self._position = self._position, self._position + len(chunk.rows)
        for position, (number, row) in enumerate(
            zip(chunk.numbers, chunk.rows, strict=True), start
        ):
            record = row.get(encoder.id_field, "")
            if not self._intake.surveyed:
                ledger.expect(record)
            state = self._checkpoint.state(position) if self._checkpoint else State.UNSENT
            if state == State.SAVED:
                ledger.save(position, record)
                self._meter.done = ledger.complete
                continue
            if state:
                ledger.doubt(position, record)
            if state == State.UNKNOWN:
                ledger.hold(record)
            if record and not self._sender.failure and not ledger.is_held(record):
                yield encoder.entry(position, number, row)

    def _encoder(self) -> Encoder:
        normaliser, options = self._intake.normaliser, self._options
        return Encoder(normaliser.id_field, options.eav, options.overwrite, normaliser.ignored)

    async def _launch(self, batch: Batch, group: TaskGroup) -> None:
        if self._sender.failure:
            return
        # REDCap matches ids without regard to case.
        records = {entry.record.lower() for entry in batch}
        if self._options.background:
            self._check_background(records)
        await self._room.acquire()
        earlier = [
            done
            for done, others in self._flights.items()
            if self._options.auto_number or not records.isdisjoint(others)
        ]
        done = anyio.Event()
        self._flights[done] = records
        group.start_soon(self._fly, batch, earlier, done)

    async def _fly(self, batch: Batch, earlier: list[anyio.Event], done: anyio.Event) -> None:
        try:
            for event in earlier:
                await event.wait()
            await self._sender.send(batch, self._encoder())
        except Exception as error:
            self._sender.failure = self._sender.failure or error
        finally:
            del self._flights[done]
            done.set()
            self._room.release()

    def _check_background(self, records: set[str]) -> None:
        if self._options.auto_number and not records.isdisjoint(self._background_ids):
            raise InputError(
                "A background import never says which ids it gave, so a record's later rows would "
                "become another record. Sort the rows by id, or leave out background_process."
            )
        self._background_ids |= records


def _check_auto_numbering(design: Design) -> None:
    if design.auto_numbering is None:
        raise InputError(
            "force_auto_number needs the API Export right, to check that the project has "
            "auto-numbering on. Where it is off, REDCap overwrites the records with these ids."
        )
    if not design.auto_numbering:
        raise InputError(
            "The project has auto-numbering off, so REDCap would ignore force_auto_number and "
            "overwrite the records with these ids. Turn it on in Project Setup, or give real ids."
        )


def _identity(api: Api, design: Design, options: ImportOptions) -> dict[str, Any]:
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
        "on_invalid": "skip" if options.skip_invalid else "raise",
    }
