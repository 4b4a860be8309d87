"""One pass of an import: read, check, cut, and send concurrently where that is safe."""

from collections.abc import Iterable, Sequence
from contextlib import aclosing
from dataclasses import replace

from anyio import to_thread

from redcap_async.bulk.progress import Meter
from redcap_async.dictionary.design import Design
from redcap_async.errors import ApiError, ImportIncompleteError, RedcapError
from redcap_async.imports.comparing.comparison import Comparison, Groups
from redcap_async.imports.comparing.only_changed import ChangeFilter
from redcap_async.imports.comparing.read_back import ReadBack
from redcap_async.imports.ledger import Account, lowered
from redcap_async.imports.options import ImportOptions
from redcap_async.imports.reading.intake import Intake, SourceChangedError
from redcap_async.imports.report import summary
from redcap_async.imports.resuming.checkpoint import Checkpoint, Mark
from redcap_async.imports.sending.batcher import Batch, Batcher
from redcap_async.imports.sending.design_watch import DesignWatch
from redcap_async.imports.sending.dispatch import Dispatcher
from redcap_async.imports.sending.sender import Sender
from redcap_async.reports import Change, ImportReport, Rejection
from redcap_async.session.write_order import Writer
from redcap_async.transport import telemetry
from redcap_async.transport.api import Api
from redcap_async.transport.log_lines import cause_of, logger
from redcap_async.transport.tasks import breathe
from redcap_async.values.chunk import Chunk


class _InvalidDataError(Exception):
    """Validation stops the import. The account has the reasons."""


class OldDesignError(Exception):
    """Something would be refused or left out on the word of a remembered design."""


class Import:
    def __init__(
        self,
        api: Api,
        design: Design,
        intake: Intake,
        options: ImportOptions,
        meter: Meter,
        checkpoint: Checkpoint | None,
        writer: Writer,
        *,
        small: bool,
        read_back: ReadBack | None,
    ) -> None:
        self._api = api
        self._design = design
        self._read_back = read_back
        self._writer = writer
        self._is_small = small
        self._is_owed = False
        """Whether the write order has been told of every row."""
        may_merge = small and design.dictionary and not (checkpoint or options.auto_number)
        self._intake = intake
        self._options = options
        self._meter = meter
        self._checkpoint = checkpoint
        self._account = Account(background=options.background)
        self._batcher = Batcher(options.batch_size)
        self._sender = Sender(
            api,
            options,
            self._account,
            limit=self._batcher.limit,
            meter=meter,
            watch=DesignWatch(api, design),
            checkpoint=checkpoint,
            merging_writer=writer if may_merge else None,
            read_back=read_back,
        )
        self._workers = 1 if options.auto_number else api.channel.slots.limit
        self._dispatcher = Dispatcher(self._sender, options, self._workers, writer)
        self._filter = None
        if options.only_changed and not options.auto_number:
            comparison, groups = Comparison(api, design, options), Groups(options.batch_size)
            self._filter = ChangeFilter(
                comparison, intake, self._account, writer, groups, checkpoint
            )
        self._position = 0
        self._resuming = bool(checkpoint and checkpoint.has_history)
        if checkpoint:
            self._account.number(checkpoint.auto_ids)

    async def run(self, *, is_fresh: bool) -> ImportReport:
        intake, sender = self._intake, self._sender
        if intake.source.listed is not None:
            self._owe(intake.listed_ids())
        wanted = self._options.validate or self._checkpoint or intake.source.is_workbook
        if intake.source.rereadable and (wanted or self._is_small):
            await self._survey(is_fresh=is_fresh)
        self._meter.show()
        try:
            try:
                await self._feed()
            except Exception as error:
                if self._resuming:  # nothing was sent, and no report would be complete
                    raise
                if not intake.surveyed:
                    self._enter_stranded()
                sender.stop(error)
            # Batches in flight are left to finish, so that their outcome is known.
            await self._dispatcher.tasks.wait()
        finally:
            await self._dispatcher.tasks.stop()
        candidates = await self._look_for_unknown()
        mismatched = await self._compare_with_saved()
        return self._close_the_account(candidates, mismatched)

    async def _look_for_unknown(self) -> dict[str, list[str]]:
        sender, encoder = self._sender, self._intake.encoder
        if not sender.doubts.records or not isinstance(sender.failure, Exception | None):
            return {}
        ours = set(self._account.report(()).auto_ids.values())
        try:
            await sender.doubts.look(self._api, self._design, self._options, encoder, ours)
        except RedcapError as error:
            logger.warning("Could not look for the unknown records, after %s", cause_of(error))
            return {}
        found: dict[str, list[str]] = {}
        for doubt in sender.doubts.records.values():
            if doubt.is_proved:
                await sender.take_as_saved(doubt.entries, doubt.candidates[0], encoder)
            else:
                found |= {entry.record: list(doubt.candidates) for entry in doubt.entries}
        return found

    async def _compare_with_saved(self) -> list[Change]:
        if not self._read_back or self._sender.failure:
            return []
        try:
            return await self._read_back.mismatches(self._intake.encoder, self._account.new_id)
        except RedcapError as error:
            error.args = (f"What was saved could not be read back. {error}",)
            self._sender.stop(error)
            return []

    def _enter_stranded(self) -> None:
        first = self._account.rows
        self._account.enter(self._intake.stranded_ids())
        if self._checkpoint and self._checkpoint.has_doubts:  # they may be among these
            self._account.doubt(range(first, self._account.rows))

    def _close_the_account(
        self, candidates: dict[str, list[str]], mismatched: list[Change]
    ) -> ImportReport:
        account, sender, failure = self._account, self._sender, self._sender.failure
        begun = sender.has_sent or account.any_saved or account.rejections or account.any_unknown
        if failure and not isinstance(failure, Exception):
            raise failure
        if failure and not begun and not isinstance(failure, SourceChangedError):
            raise failure
        of_data = isinstance(failure, _InvalidDataError) or type(failure) is ApiError
        report = replace(
            account.report(self._intake.normaliser.ignored),
            candidates=candidates,
            mismatched=mismatched,
            _was_finished=account.any_saved and not sender.has_sent,
            _skipping_helps=of_data and not self._intake.fatal and account.has_sound_rows_left,
        )
        telemetry.count_records("import", report.count, account.rows)
        if failure or mismatched or not account.balances(skipping=self._options.skip_invalid):
            cause = None if isinstance(failure, _InvalidDataError) else failure
            message = summary(
                report,
                cause or sender.why_unknown,
                resumable=self._checkpoint is not None,
                would_double=sender.would_double,
            )
            raise ImportIncompleteError(message, report=report) from cause
        if not self._intake.surveyed:
            self._intake.warn_of_doubts()
        return report

    def _owe(self, records: Iterable[str]) -> None:
        """Under auto-numbering, the source's ids are no records of the project."""
        self._is_owed = not self._options.auto_number
        self._writer.owes(map(lowered, records) if self._is_owed else ())

    def _enter(self, records: Sequence[str]) -> None:
        self._account.enter(records)
        if self._intake.source.listed is None:
            self._owe(records)

    async def _survey(self, *, is_fresh: bool) -> None:
        intake = self._intake
        self._meter.show()  # checking a big file takes a while
        await intake.survey(self._enter)
        if not is_fresh and intake.objects:
            raise OldDesignError
        if not (self._options.batch_size or self._filter):
            self._batcher.share(self._account.rows, self._workers)
        self._meter.total = self._account.records
        intake.warn_of_doubts()
        found = intake.take_rejections()
        if self._checkpoint and self._resuming:
            numbers, saved = {rejection.row for rejection in found}, set()
            async with aclosing(intake.chunks()) as chunks:
                async for chunk in chunks:
                    saved |= (
                        await self._recall(self._checkpoint, await self._encoded(chunk)) & numbers
                    )
            await self._resume(self._checkpoint)
            found, self._position = self._pardon(found, saved), 0
        self._note(found)

    async def _feed(self) -> None:
        intake, sender, checkpoint = self._intake, self._sender, self._checkpoint
        waiting: Batch = []
        async with aclosing(intake.chunks()) as chunks:
            while not sender.failure or self._must_read_on():
                if not (chunk := await anext(chunks, None)):
                    break
                entries, found = await self._encoded(chunk), intake.take_rejections()
                if not intake.surveyed:
                    self._account.enter(intake.ids_in(chunk))
                    if checkpoint and checkpoint.has_history:
                        found = self._pardon(found, await self._recall(checkpoint, entries))
                self._note(found)
                waiting += [e for e in entries if not self._account.is_saved(e.position)]
                if checkpoint and self._resuming:
                    if not checkpoint.located and not checkpoint.is_hopeless:
                        continue
                    await self._resume(checkpoint)
                await self._cut(waiting)
                waiting = []
        if checkpoint and self._resuming:
            await self._resume(checkpoint)
        await self._cut(waiting, last=True)
        for batch in self._batcher.finish():
            await self._dispatcher.launch(batch, self._intake.encoder, is_owed=self._is_owed)

    async def _cut(self, entries: Batch, *, last: bool = False) -> None:
        if self._read_back and not self._options.auto_number and not self._sender.failure:
            await self._read_back.note_instances(entries)
        if not self._filter or self._sender.failure:
            return await self._launch(entries)
        sound = [e for e in entries if not self._account.withholds(e.position, e.record)]
        async with aclosing(self._filter.differing(sound, last=last)) as groups:
            async for differing in groups:
                self._meter.done = self._account.complete
                self._meter.show()
                await self._launch(differing)
        return None

    async def _launch(self, entries: Batch) -> None:
        for count, entry in enumerate(entries, 1):
            if not count % 512:
                await breathe()
            if not self._account.withholds(entry.position, entry.record):
                for batch in self._batcher.add(entry):
                    await self._dispatcher.launch(
                        batch, self._intake.encoder, is_owed=self._is_owed
                    )

    def _must_read_on(self) -> bool:
        """After a failure: for the rows that an earlier run saved, and for saved records' rows."""
        intake = self._intake
        unread = intake.source.rereadable and not intake.surveyed
        return self._resuming or (unread and (self._sender.has_sent or self._dispatcher.is_busy))

    def _note(self, found: list[Rejection]) -> None:
        if self._sender.failure:
            return
        self._account.reject(found)
        if self._intake.fatal or (found and not self._options.skip_invalid):
            self._sender.stop(_InvalidDataError())

    async def _encoded(self, chunk: Chunk) -> Batch:
        start, self._position = self._position, self._position + len(chunk.numbers)
        return await self._intake.encoded(chunk, start, with_hashes=bool(self._checkpoint))

    async def _recall(self, checkpoint: Checkpoint, entries: Batch) -> set[int | None]:
        """Enter what earlier runs did with these rows. Returns the numbers of the saved ones."""
        account, saved = self._account, set[int | None]()
        for entry in entries:
            mark = checkpoint.recall(entry)
            if mark is Mark.SAVED:
                account.save([entry.position])
                account.number(checkpoint.alias(entry))
                saved.add(entry.number)
                if self._options.background:
                    self._dispatcher.submitted.add(entry.record.lower())
            elif mark is not Mark.UNSENT:
                account.doubt([entry.position])
            if mark is Mark.UNKNOWN:
                account.set_aside(entry.record)
                is_numbered = self._options.auto_number and not self._options.background
                if is_numbered and not account.new_id(entry.record):
                    self._sender.doubts.add([entry], since=None)
        if self._read_back and saved:
            await self._read_back.keep(
                [e for e in entries if account.is_saved(e.position)], self._intake.encoder
            )
        self._meter.done = account.complete
        return saved

    def _pardon(self, found: list[Rejection], saved: set[int | None]) -> list[Rejection]:
        """A row that is saved cannot be rejected any more, whatever the design has become."""
        return found if self._intake.fatal else [r for r in found if r.row not in saved]

    async def _resume(self, checkpoint: Checkpoint) -> None:
        if not checkpoint.located:
            raise checkpoint.different_source()
        await to_thread.run_sync(checkpoint.carry_over)
        self._resuming = False
