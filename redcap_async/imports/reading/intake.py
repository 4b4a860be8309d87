"""Checking a source's rows, a chunk at a time."""

from collections.abc import AsyncGenerator, Callable, Sequence
from contextlib import aclosing
from functools import partial

from redcap_async.dictionary.design import Design
from redcap_async.errors import InputError, some, warn
from redcap_async.extras import has_arrow
from redcap_async.files.readers.header_search import Guide
from redcap_async.files.readers.source import PieceSize, Source
from redcap_async.imports.entries import Batch, Wire
from redcap_async.imports.options import ImportOptions
from redcap_async.imports.reading.checks import Checks
from redcap_async.imports.reading.chunks import Chunks, Held, Observer, RowChunks
from redcap_async.transport.tasks import in_thread, load
from redcap_async.values.chunk import Chunk
from redcap_async.values.normalise import Normaliser


class SourceChangedError(InputError):
    """A later reading of the source differs from the one that was checked."""


class Intake:
    """Owns the reading of one source.

    Use `survey` and then `read_again`, or else `read_once`. Either way, a chunk is in REDCap's
    spelling and has been through `checks` before it is given out.
    """

    def __init__(
        self,
        source: Source,
        normaliser: Normaliser,
        checks: Checks,
        design: Design,
        options: ImportOptions,
        observer: Observer | None = None,
    ) -> None:
        self.source = source
        self.checks = checks
        self._normaliser = normaliser
        self._design = design
        self._options = options
        self._observer = observer or Observer()
        self._chunks: Chunks | None = None
        self._fingerprints: list[int | None] = []
        self._rows = 0
        self._has_warned = False
        self._escaped: dict[str, None] = {}
        source.expect(self._guide())
        if source.file:
            source.file.repeating = design.repeating or ()
        if options.validate and not design.dictionary:
            warn(
                "This token cannot read the data dictionary, so values were not validated. "
                "That needs the API Export right; validate=False silences this."
            )

    async def survey(self, enter: Callable[[Sequence[str]], None]) -> None:
        """Check the whole source, and give `enter` the ids. Later readings must be the same."""
        checks = self.checks
        async with aclosing(self._first_reading()) as chunks:
            async for held in chunks:
                self._fingerprints.append(held.chunk.fingerprint())
                await checks.check(held, is_final=False)
                enter(self.ids_in(held.chunk))
        if checks.must_start_again():
            async with aclosing(self._same_again()) as chunks:
                async for held in chunks:
                    await checks.check_values(held, is_final=False)
        if validator := checks.validator:
            validator.settle()
            if validator.has_duplicates:
                async with aclosing(self.read_again()) as chunks:
                    async for held in chunks:
                        await held.run(partial(validator.compare_duplicates, held.chunk))
            validator.forget_rows()

    async def read_again(self) -> AsyncGenerator[Held, None]:
        """Yield the chunks that `survey` checked, and raise at the first that differs."""
        async with aclosing(self._same_again()) as chunks:
            async for held in chunks:
                if validator := self.checks.validator:
                    await held.run(partial(validator.respell, held.chunk))
                yield held

    async def read_once(self) -> AsyncGenerator[Held, None]:
        """Yield each chunk when it has been checked, by what the rows so far have shown."""
        async with aclosing(self._first_reading()) as chunks:
            async for held in chunks:
                await self.checks.check(held, is_final=True)
                if validator := self.checks.validator:
                    validator.settle()
                    if validator.has_duplicates:
                        validator.compare_duplicates(held.chunk)
                    validator.forget_rows()
                yield held

    async def encode(self, held: Held, start: int) -> Batch:
        """`start` is the position of the chunk's first row."""
        normaliser, options = self._normaliser, self._options
        wire = Wire(normaliser.id_field, options.eav, options.overwrite, normaliser.ignored)

        def encode() -> Batch:
            entries = held.entries(start, wire)
            self._observer.encoded(entries, held.chunk)
            return entries

        return await held.run(encode)

    @property
    def ignored_columns(self) -> list[str]:
        return list(self._normaliser.ignored)

    def ids_in(self, chunk: Chunk) -> Sequence[str]:
        return chunk.cells(self._normaliser.id_field)

    def listed_ids(self) -> list[str]:
        """Return the record ids in a list of rows, without checking the rows."""
        return list(map(self._normaliser.id_in, self.source.listed or ()))

    def stranded_ids(self) -> list[str]:
        """After a failure, return the ids of rows that were read and are in no chunk."""
        return self._chunks.stranded_ids() if self._chunks else []

    def warn_of_oddities(self) -> None:
        """Warn, once, of what is allowed and may still not be what the user meant."""
        if self._has_warned:
            return
        self._has_warned = True
        cells, file = self._normaliser.cells, self.source.file
        validator = self.checks.validator
        values = validator.values if validator else None
        if file and not self._rows and not self.source.is_xml:
            warn(f"{file.path.name} is empty: it has no records. Check that it is the right file.")
        if validator and len(validator.ignored_events) > 1:
            warn(
                "The source names several events, but the project has none, so any rows that "
                "share a record are merged. Check that it is the right project."
            )
        oddities = {
            "These cells have no value that can be read, such as an error, and are left out: {}. "
            "What is stored there stays.": cells.left_out,
            "Labels in {} stand for codes that the dictionary does not list, so those columns are "
            "left out. To change them, import their codes.": self._normaliser.uncoded,
            "True and False are stored as 1 and 0 in {}, which is free text. To keep the words, "
            "read those columns as text.": cells.origins.truths,
            "Percentages are read as fractions, so 45% is 0.45, in {}. If the project wants 45, "
            "type plain numbers.": cells.percentages,
            "Some text starts with an apostrophe and then = + - or @, in {}, and is stored with "
            "it. If escape_formulas=True put it there, export again without that.": sorted(
                self._escaped
            ),
            "Some numbers are a missing-data code with a decimal place, in {}, and are stored as "
            "measurements. Write a code without one.": values.like_codes if values else {},
            "Some values are outside their field's minimum or maximum, in {}. REDCap allows "
            "that; check that they are right.": values.out_of_range if values else {},
        }
        for message, places in oddities.items():
            if places:
                warn(message.format(some(list(places), 20)))

    async def _same_again(self) -> AsyncGenerator[Held, None]:
        assert self._chunks
        expected = iter(self._fingerprints)
        changed = SourceChangedError(
            "The source changed after it was checked, and no row that was not checked was sent. "
            "Leave it alone while it is imported."
        )
        try:
            async with aclosing(self._chunks.read(again=True)) as chunks:
                async for held in chunks:
                    if not held.chunk.numbers:
                        continue
                    if held.chunk.fingerprint() != next(expected, 0):
                        raise changed
                    self.checks.leave_out_excused(held.chunk)
                    yield held
        except InputError as error:  # It could be read the first time.
            raise changed from (None if error is changed else error)
        if next(expected, None) is not None:
            raise changed

    async def _first_reading(self) -> AsyncGenerator[Held, None]:
        self._chunks = await self._in_columns() or self._in_rows()
        async with aclosing(self._chunks.read(again=False)) as chunks:
            async for held in chunks:
                self._rows += len(held.chunk.numbers)
                if self.source.is_delimited:
                    self._escaped |= dict.fromkeys(await held.run(held.chunk.escaped_columns))
                if held.chunk.numbers:
                    yield held

    def _in_rows(self) -> Chunks:
        size, batch_size = PieceSize(), self._options.batch_size
        if batch_size and not self.source.rereadable:
            # A slow stream's batch must not wait for a larger piece to fill.
            size = PieceSize(rows=min(batch_size, size.rows))
        return RowChunks(self.source, size, self._normaliser, self._observer)

    async def _in_columns(self) -> Chunks | None:
        """Return None unless the source is a tidy table, and Arrow is installed."""
        options, source = self._options, self.source
        needs_rows = options.eav or options.labels or self._observer.needs_raw_rows
        if needs_rows or not source.is_columnar or not await in_thread(has_arrow):
            return None
        await load("redcap_async.imports.reading.columns")
        from redcap_async.imports.reading.columns import column_chunks

        return await in_thread(column_chunks, source, self._normaliser, self._design, options)

    def _guide(self) -> Guide:
        headers, dictionary = self._normaliser.headers, self._design.dictionary
        if self._options.eav:
            return Guide(("record",), resolve=headers.resolve)
        names = filter(None, (self._normaliser.id_field, headers.id_label.lower()))
        return Guide(list(names), dictionary.columns if dictionary else (), headers.resolve)
