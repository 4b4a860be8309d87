"""Putting a job together. This is the only file in which an option chooses a part."""

from contextlib import ExitStack, closing
from functools import cached_property
from pathlib import Path

from redcap_async.bulk.progress import Meter
from redcap_async.files.readers.source import Source
from redcap_async.formats.key_columns import DAG, ROW_KEYS, record_key
from redcap_async.imports.comparing.comparison import Comparison, Groups
from redcap_async.imports.comparing.excuses import Excuses
from redcap_async.imports.comparing.only_changed import OnlyChanged
from redcap_async.imports.comparing.preview import Preview, PreviewOfNewRecords
from redcap_async.imports.comparing.read_back import NoteInstances, ReadBack
from redcap_async.imports.entries import Batch
from redcap_async.imports.first_round import Known
from redcap_async.imports.ledger import Ledger, OnInvalid
from redcap_async.imports.loop import Reader, SoundOnly, Stage
from redcap_async.imports.options import ImportOptions
from redcap_async.imports.progress import ShowProgress
from redcap_async.imports.reading.checks import Checks
from redcap_async.imports.reading.chunks import Observer
from redcap_async.imports.reading.id_check import IdCheck, ProjectIdCheck, SmallIdCheck
from redcap_async.imports.reading.intake import Intake
from redcap_async.imports.reading.readers import OnePass, Surveyed, SurveyOnly
from redcap_async.imports.reading.relay import Relay
from redcap_async.imports.resuming.checkpoint import Checkpoint
from redcap_async.imports.resuming.notes import NoteProgress, RecogniseRows, identity_of, reading_of
from redcap_async.imports.resuming.readers import ResumedPass, ResumedSurvey
from redcap_async.imports.run import Job
from redcap_async.imports.sending.batcher import Batcher
from redcap_async.imports.sending.blame import Blame
from redcap_async.imports.sending.design_watch import DesignWatch
from redcap_async.imports.sending.dispatch import Dispatcher
from redcap_async.imports.sending.in_order import InOrder, JoinAsEntered, StreamInOrder
from redcap_async.imports.sending.numbering import AutoIds, BackgroundAutoIds, Numbering
from redcap_async.imports.sending.post import Alone, Merged, Post, is_small
from redcap_async.imports.sending.sender import Sender
from redcap_async.session.api import SessionApi
from redcap_async.session.write_order import WritePlace
from redcap_async.transport.spooling import spool
from redcap_async.transport.tasks import in_thread
from redcap_async.values.normalise import Normaliser


class Assembly:
    """Holds what one call was asked for, and makes its parts. They do not look at these choices."""

    def __init__(
        self, api: SessionApi, source: Source, known: Known, options: ImportOptions, meter: Meter
    ) -> None:
        self._api = api
        self._source = source
        self._design = known.design
        self._stored_ids = known.ids
        self._options = options
        self._meter = meter
        self._normaliser = Normaliser(
            known.design, options, is_table=source.is_table, is_file=bool(source.file)
        )
        # Under auto-numbering the source's ids only group its rows, and name no stored record.
        self._names_records = not options.auto_number

    def validation(self) -> tuple[Intake, Reader, Stage, Ledger]:
        intake, ledger = self._intake(), Ledger(OnInvalid.LIST)
        reader: Reader = OnePass(intake, ledger)
        if self._source.rereadable:
            reader = SurveyOnly(intake, ledger)
        return intake, reader, _Discard(), ledger

    def preview(self) -> tuple[Intake, Reader, Preview, Ledger]:
        comparison, groups = self._changes, Groups(self._options.batch_size)
        intake, ledger = self._intake(), Ledger(OnInvalid.LIST)
        reader: Reader = OnePass(intake, ledger)
        if self._source.rereadable:
            reader = Surveyed(intake, ledger)
        kind = Preview if self._names_records else PreviewOfNewRecords
        return intake, reader, kind(comparison, groups, ledger, self._meter), ledger

    async def import_job(
        self,
        place: WritePlace,
        path: Path | None,
        stack: ExitStack,
        *,
        design_is_fresh: bool,
    ) -> Job:
        """`path` is the checkpoint's. The job's files stay open until `stack` closes."""
        api, source, design, options = self._api, self._source, self._design, self._options
        ledger = Ledger(OnInvalid.SKIP if options.skip_invalid else OnInvalid.STOP)
        small, numbering = is_small(source, options), self._numbering(ledger)
        ledger.witnesses.append(numbering)

        checkpoint = recogniser = None
        if path:
            checkpoint = Checkpoint(
                path, identity_of(api, design, options), reading_of(options), self._has_column
            )
            await in_thread(stack.enter_context(closing(checkpoint)).open)
            recogniser = RecogniseRows(checkpoint)
            await recogniser.verify(source, design, options)
            ledger.witnesses.append(NoteProgress(checkpoint))
        intake = self._intake(recogniser)

        reader: Reader = OnePass(intake, ledger)
        wants_survey = options.validate or checkpoint or source.is_workbook or small
        is_surveyed = source.rereadable and bool(wants_survey)
        if is_surveyed:
            reader = Surveyed(intake, ledger, design_is_fresh=design_is_fresh)
        if checkpoint and checkpoint.has_history:
            reader = (ResumedSurvey if is_surveyed else ResumedPass)(reader, checkpoint, ledger)

        post: Post = Alone(api, ledger)
        if small and design.dictionary and self._names_records and not checkpoint:
            post = Merged(api, ledger, place)
        compares = options.only_changed and self._names_records
        workers = api.channel.slots.limit if self._names_records else 1
        # Batches can share out the rows evenly only if all of them will be sent.
        batcher = Batcher(options.batch_size, ledger, share_among=None if compares else workers)
        blame = Blame(DesignWatch(api, design), ledger)
        dispatcher = Dispatcher(
            batcher,
            Sender(api, post, numbering, blame, ledger, batcher.limit),
            numbering,
            ledger,
            place,
            workers=workers,
            rows_are_admitted=self._names_records,
        )

        stage: Stage = dispatcher
        if compares:
            groups = Groups(options.batch_size)
            stage = OnlyChanged(stage, self._changes, groups, ledger, place)
        read_back = None
        if options.read_back:
            read_back = ReadBack(
                Comparison(api, design, options), ledger, stack.enter_context(spool())
            )
            ledger.witnesses.append(read_back)
            if self._names_records:
                stage = NoteInstances(stage, read_back)
        ledger.witnesses.append(ShowProgress(self._meter, ledger))
        stage, relay = self._in_order(stage, intake, ledger, place)

        return Job(
            intake=intake,
            reader=reader,
            stage=stage,
            relay=relay,
            place=place,
            changes=self._changes if compares else None,
            ledger=ledger,
            flights=dispatcher.tasks,
            numbering=numbering,
            read_back=read_back,
            is_background=options.background,
            is_resumable=checkpoint is not None,
            checks_stored_values=self._names_records and not compares,
        )

    def _in_order(
        self, stage: Stage, intake: Intake, ledger: Ledger, place: WritePlace
    ) -> tuple[Stage, Relay | None]:
        """Return the first stage, having settled when the source's rows join their queues."""
        source = self._source
        if not self._names_records:
            place.join_list(())
            return SoundOnly(stage, ledger), None
        if not source.rereadable:
            first = StreamInOrder(stage, ledger, place, self._normaliser.id_in)
            relay = Relay(source.original, first)
            source.relay, place.hurry = relay.pieces, relay.hurry
            return first, relay
        if source.is_table:
            ledger.witnesses.append(JoinAsEntered(place))
        else:
            place.join_list(map(record_key, intake.listed_ids()))
        return InOrder(stage, ledger, place), None

    def _has_column(self, name: str) -> bool:
        dictionary = self._design.dictionary
        return not dictionary or name in (*ROW_KEYS, DAG) or self._normaliser.headers.knows(name)

    def _numbering(self, ledger: Ledger) -> Numbering:
        if self._names_records:
            return Numbering(self._options, ledger)
        if self._options.background:
            return BackgroundAutoIds(self._options, ledger)
        return AutoIds(self._api, self._design, self._options, ledger)

    def _intake(self, observer: Observer | None = None) -> Intake:
        design, options, excuses = self._design, self._options, None
        if options.only_changed and self._names_records:
            excuses = Excuses(self._changes, self._normaliser.id_field)
        checks = Checks(
            self._normaliser,
            design,
            options,
            ids=self._id_check(),
            excuses=excuses,
            recall=self._api.recall(),
        )
        return Intake(self._source, self._normaliser, checks, design, options, observer)

    def _id_check(self) -> IdCheck | None:
        source, options, dictionary = self._source, self._options, self._design.dictionary
        # Without validation, text is sent as it is spelt. A workbook's numbers have no spelling.
        if dictionary and self._names_records and (options.validate or source.is_workbook):
            is_one_request = is_small(source, options) and not options.compares
            kind = SmallIdCheck if is_one_request else ProjectIdCheck
            return kind(
                self._api,
                dictionary,
                self._stored_ids,
                from_text_file=source.is_delimited,
                by_look=options.validate,
            )
        if dictionary and options.validate:
            return IdCheck(dictionary, from_text_file=source.is_delimited)
        return None

    @cached_property
    def _changes(self) -> Comparison:
        """It finds what the user has changed, and so looks past what a program has respelt."""
        origins = self._normaliser.cells.origins
        return Comparison(
            self._api,
            self._design,
            self._options,
            origins.may_be_respelt,
            is_stream=not self._source.rereadable,
        )


class _Discard:
    """A last stage for a job that only checks."""

    async def feed(self, entries: Batch) -> None:
        pass

    async def flush(self) -> None:
        pass
