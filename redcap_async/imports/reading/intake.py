"""Reading and checking the source of an import."""

from collections.abc import AsyncGenerator, Callable, Sequence
from contextlib import aclosing, suppress
from typing import TYPE_CHECKING, Any

from anyio import to_thread

from redcap_async.dictionary.design import Design
from redcap_async.errors import InputError, some, warn
from redcap_async.extras import has_arrow
from redcap_async.files.readers.header_search import Guide
from redcap_async.files.readers.source import PieceSize, Source
from redcap_async.formats.base import Row
from redcap_async.imports.entries import Encoder
from redcap_async.imports.options import ImportOptions
from redcap_async.imports.reading import padded_ids
from redcap_async.imports.resuming.row_hashes import hashes_of
from redcap_async.imports.resuming.version_1 import Version1
from redcap_async.imports.sending.batcher import Batch
from redcap_async.reports import Rejection
from redcap_async.transport.api import Api
from redcap_async.transport.tasks import load
from redcap_async.values.chunk import Chunk, RowChunk
from redcap_async.values.normalise import Normaliser
from redcap_async.values.validator import Validator

if TYPE_CHECKING:
    from redcap_async.imports.reading.columns import ColumnIntake


_FEW_ROWS = 5


class SourceChangedError(InputError):
    """A later reading of the source differs from the one that was checked."""


class Intake:
    def __init__(self, api: Api, source: Source, design: Design, options: ImportOptions) -> None:
        self.source = source
        self.version_1: Version1 | None = None
        """Is shown the rows of a one-shot source, until it has found its own."""
        self._piece_size = PieceSize()
        self._fingerprints: list[int | None] = []
        self._in_hand: list[Any] = []
        self.surveyed = False
        self.normaliser = Normaliser(design, options, is_table=source.is_table)
        self._api = api
        self._rows = 0
        self._columns: ColumnIntake | None = None
        self._has_read = False
        self._escaped: dict[str, None] = {}
        self._design = design
        self._options = options
        self._validator: Validator | None = None
        if options.batch_size and not source.rereadable:
            self._piece_size = PieceSize(min(options.batch_size, self._piece_size.rows))
        source.expect(self._guide())
        if source.file:
            source.file.repeating = design.repeating or ()
        if options.validate and not design.dictionary:
            warn(
                "This token cannot read the data dictionary, so values were not validated. "
                "That needs the API Export right; validate=False silences this."
            )

    @property
    def fatal(self) -> bool:
        return self.normaliser.has_no_ids or bool(self._validator and self._validator.fatal)

    @property
    def objects(self) -> bool:
        """Whether anything is refused or left out on the design's word."""
        validator, normaliser = self._validator, self.normaliser
        dropped = any(not normaliser.headers.is_ignored(name) for name in normaliser.ignored)
        return bool(normaliser.rejected or dropped or (validator and validator.objects))

    @property
    def encoder(self) -> Encoder:
        normaliser, options = self.normaliser, self._options
        return Encoder(normaliser.id_field, options.eav, options.overwrite, normaliser.ignored)

    async def encoded(self, chunk: Chunk, start: int, *, with_hashes: bool = False) -> Batch:
        """`start` is the position of its first row."""

        def encode() -> Batch:
            entries = self.encoder.entries(start, chunk)
            if with_hashes:
                forms = self.encoder.as_json(entries), chunk.rows, chunk.originals
                for entry, sent, row, original in zip(entries, *forms, strict=True):
                    entry.hashes = hashes_of(
                        entry.record, sent, row, original, eav=self._options.eav
                    )
            return entries

        # Rows at once, since they may be the caller's own dicts.
        return await to_thread.run_sync(encode) if self._columns else encode()

    async def rows_of(self, batch: Batch) -> list[Row]:
        return await to_thread.run_sync(lambda: list(self.encoder.rows(batch)))

    def listed_ids(self) -> list[str]:
        """Of a list, before it is read."""
        rows, name = self.source.listed or (), self.normaliser.id_field
        return [
            own.strip()
            if type(row) is dict and type(own := row.get(name)) is str
            else self.normaliser.id_in(row)
            for row in rows
        ]

    def take_rejections(self) -> list[Rejection]:
        """Those found since the last call."""
        found, self.normaliser.rejected = self.normaliser.rejected, []
        if self._validator:
            # One cell gets one reason, and so does a row that is no record.
            told = {(rejection.row, rejection.field) for rejection in found}
            found += [
                r
                for r in self._validator.rejected
                if told.isdisjoint([(r.row, r.field), (r.row, self.normaliser.id_field)])
            ]
            self._validator.rejected = []
        return found

    def ids_in(self, chunk: Chunk) -> Sequence[str]:
        return chunk.cells(self.normaliser.id_field)

    def stranded_ids(self) -> list[str]:
        """After a failure, the ids of rows that were read and are in no chunk."""
        return list(map(self.normaliser.id_in, self._in_hand or self.source.stranded))

    async def survey(self, enter: Callable[[Sequence[str]], None]) -> None:
        """Check a source whole, before anything is written. Later readings must be the same."""
        async with aclosing(self._read()) as chunks:
            async for chunk in chunks:
                self._fingerprints.append(chunk.fingerprint())
                if validator := self._validator_for_rows():
                    await self._work(validator.check, chunk)
                enter(self.ids_in(chunk))
        self.surveyed = True
        if validator := self._validator:
            validator.settle()
            if validator.has_duplicates:
                async with aclosing(self.chunks()) as chunks:
                    async for chunk in chunks:
                        await self._work(validator.compare_duplicates, chunk)
            validator.forget_rows()
        await self._check_padded_ids()

    async def chunks(self) -> AsyncGenerator[Chunk, None]:
        """Rows in REDCap's spelling. Unless surveyed, each chunk is checked as it comes.

        They may be the caller's own dicts, so use them before the next await.
        """
        async with aclosing(self._reread() if self.surveyed else self._read()) as chunks:
            async for chunk in chunks:
                validator = self._validator_for_rows()
                if validator and self.surveyed:
                    await self._work(validator.respell, chunk)
                elif validator:
                    await self._work(validator.check, chunk)
                    validator.settle()
                    if validator.has_duplicates:
                        validator.compare_duplicates(chunk)
                    validator.forget_rows()
                yield chunk

    def warn_of_doubts(self) -> None:
        cells, validator, file = self.normaliser.cells, self._validator, self.source.file
        if file and not self._rows and not self.source.is_xml:
            warn(f"{file.path.name} is empty: it has no records. Check that it is the right file.")
        doubts = {
            "These cells have no value that can be read, such as an error, and are left out: {}. "
            "What is stored there stays.": cells.left_out,
            "Percentages are read as fractions, so 45% is 0.45, in {}. If the project wants 45, "
            "type plain numbers.": cells.percentages,
            "Some text starts with an apostrophe and then = + - or @, in {}, and is stored with "
            "it. If escape_formulas=True put it there, export again without that.": sorted(
                self._escaped
            ),
            "Some numbers are a missing-data code with a decimal place, in {}, and are stored as "
            "measurements. Write a code without one.": validator.like_codes if validator else {},
            "Some values are outside their field's minimum or maximum, in {}. REDCap allows "
            "that; check that they are right.": validator.out_of_range if validator else {},
        }
        for message, places in doubts.items():
            if places:
                warn(message.format(some(list(places), 20)))

    def _guide(self) -> Guide:
        headers, dictionary = self.normaliser.headers, self._design.dictionary
        if self._options.eav:
            return Guide(("record",), resolve=headers.resolve)
        names = filter(None, (self.normaliser.id_field, headers.id_label.lower()))
        return Guide(list(names), dictionary.columns if dictionary else (), headers.resolve)

    async def _check_padded_ids(self) -> None:
        normaliser, dictionary = self.normaliser, self._design.dictionary
        if self._options.auto_number or not (padded := normaliser.cells.padded_ids):
            return
        id_field = normaliser.id_field
        if not (
            wrong := await padded_ids.wrongly_padded(
                self._api, id_field if dictionary else None, padded
            )
        ):
            return
        async with aclosing(self.chunks()) as chunks:
            normaliser.rejected += [
                Rejection(
                    record=own, field=id_field, value=own, message=padded_ids.MESSAGE, row=row
                )
                async for chunk in chunks
                for row, own in zip(chunk.numbers, self.ids_in(chunk), strict=True)
                if own in wrong
            ]

    async def _reread(self) -> AsyncGenerator[Chunk, None]:
        expected = iter(self._fingerprints)
        changed = SourceChangedError(
            "The source changed after it was checked, and no row that was not checked was sent. "
            "Leave it alone while it is imported."
        )
        try:
            async with aclosing(self._read()) as chunks:
                async for chunk in chunks:
                    if chunk.fingerprint() != next(expected, 0):
                        raise changed
                    yield chunk
        except InputError as error:  # it could be read the first time
            raise changed from (None if error is changed else error)
        if next(expected, None) is not None:
            raise changed

    async def _work(self, step: Callable[[Chunk], None], chunk: Chunk) -> None:
        """Columns go to a thread, as Arrow frees the GIL. Rows may be the caller's own dicts."""
        if self._columns:
            await to_thread.run_sync(step, chunk)
        else:
            step(chunk)

    async def _read(self) -> AsyncGenerator[Chunk, None]:
        if (
            not self._has_read
            and self._may_stay_in_columns()
            and await to_thread.run_sync(has_arrow)
        ):
            await load("redcap_async.imports.reading.columns")
            from redcap_async.imports.reading.columns import ColumnIntake

            self._columns = await to_thread.run_sync(
                ColumnIntake.of, self.source, self.normaliser, self._design, self._options
            )
        self._has_read = True
        async with aclosing(self._read_columns() if self._columns else self._read_rows()) as chunks:
            async for chunk in chunks:
                if not self.surveyed:
                    self._rows += len(chunk.numbers)
                    if self.source.is_delimited:
                        await self._work(self._note_escapes, chunk)
                if chunk.numbers:
                    yield chunk

    def _may_stay_in_columns(self) -> bool:
        options, file = self._options, self.source.file
        is_columnar = self.source.is_delimited or not file or file.path.suffix.lower() == ".parquet"
        is_simple = not (options.eav or options.labels or self.version_1)
        return self.source.is_table and is_columnar and is_simple

    def _note_escapes(self, chunk: Chunk) -> None:
        self._escaped |= dict.fromkeys(chunk.escaped_columns())

    async def _read_columns(self) -> AsyncGenerator[Chunk, None]:
        assert self._columns
        chunks = self._columns.chunks()
        try:
            while chunk := await to_thread.run_sync(next, chunks, None):
                yield chunk
        finally:
            with suppress(ValueError):  # a cancelled thread may still be in it
                chunks.close()

    async def _read_rows(self) -> AsyncGenerator[Chunk, None]:
        count, normaliser = 0, self.normaliser
        async with aclosing(self.source.pieces(self._piece_size)) as pieces:
            async for numbers, rows in pieces:
                known, self._in_hand = len(normaliser.rejected), rows
                if self.version_1 and not self.version_1.located:
                    await to_thread.run_sync(self.version_1.feed, zip(numbers, rows, strict=True))
                if self.surveyed and not normaliser.changed_any:
                    chunk: Chunk = RowChunk(numbers, list(rows), originals=rows)
                elif (normaliser.changed_any or not count) and len(rows) > _FEW_ROWS:
                    # Turning Python values into text is slow enough to stall the loop.
                    chunk = await to_thread.run_sync(normaliser.chunk, numbers, rows)
                else:
                    chunk = normaliser.chunk(numbers, rows)
                if self.surveyed:
                    del normaliser.rejected[known:]  # the survey has already found these
                count, self._in_hand = count + 1, []
                yield chunk
        if self.version_1 and not self.version_1.located:
            await to_thread.run_sync(self.version_1.finish)

    def _validator_for_rows(self) -> Validator | None:
        """Made once there are rows, since only then is a file's delimiter known."""
        options, file = self._options, self.source.file
        if self.normaliser.has_no_ids:
            return None
        if not self._validator and options.validate and self._design.dictionary:
            self._validator = Validator(
                self._design,
                self._design.dictionary,
                date_format=options.date_format,
                overwrite=options.overwrite,
                eav=options.eav,
                from_text_file=self.source.is_delimited,
                decimal_comma=file is not None and file.delimiter == ";",
            )
        return self._validator
