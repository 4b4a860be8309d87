"""Reading and checking the source of an import."""

from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing

from anyio import to_thread

from redcap_async.dictionary.chunk import Chunk
from redcap_async.dictionary.design import Design
from redcap_async.dictionary.normalise import Normaliser
from redcap_async.dictionary.validator import Validator
from redcap_async.errors import warn
from redcap_async.files.readers.source import PieceSize, Source
from redcap_async.imports.checkpoint import Checkpoint
from redcap_async.imports.import_options import ImportOptions
from redcap_async.reports import Rejection


class Intake:
    def __init__(self, source: Source, design: Design, options: ImportOptions) -> None:
        self.source = source
        self.checkpoint: Checkpoint | None = None
        self.piece_size = PieceSize()
        self.surveyed = False
        self.normaliser = Normaliser(design.dictionary, options.date_format, eav=options.eav)
        self._design = design
        self._options = options
        self._validator: Validator | None = None
        if options.batch_size and not source.rereadable:
            self.piece_size = PieceSize(min(options.batch_size, self.piece_size.rows))
        if source.file:
            source.file.id_column = "record" if options.eav else self.normaliser.id_field or None
            source.file.repeating = design.repeating or ()
        if options.validate and not design.dictionary:
            warn(
                "This token cannot read the data dictionary, so values were not validated. "
                "That needs the API Export right; validate=False silences this."
            )

    @property
    def fatal(self) -> bool:
        return bool(self._validator and self._validator.fatal)

    def take_rejections(self) -> list[Rejection]:
        """Those found since the last call."""
        found, self.normaliser.rejected = self.normaliser.rejected, []
        if self._validator:
            found += self._validator.rejected
            self._validator.rejected = []
        return found

    async def survey(self, expect: Callable[[str], None]) -> int:
        """Check a source whole, before anything is written. Returns its number of rows."""
        rows = 0
        async with aclosing(self._read()) as chunks:
            async for chunk in chunks:
                if validator := self._validator_for_rows():
                    validator.check(chunk)
                rows += len(chunk.rows)
                for row in chunk.rows:
                    expect(row.get(self.normaliser.id_field, ""))
        self.surveyed = True
        if validator := self._validator:
            validator.settle()
            if validator.has_duplicates:
                async with aclosing(self.chunks()) as chunks:
                    async for chunk in chunks:
                        validator.compare_duplicates(chunk)
            validator.forget_rows()
        return rows

    async def chunks(self) -> AsyncGenerator[Chunk, None]:
        """Rows in REDCap's spelling. Unless surveyed, each chunk is checked as it comes."""
        async with aclosing(self._read()) as chunks:
            async for chunk in chunks:
                validator = self._validator_for_rows()
                if validator and self.surveyed:
                    validator.respell(chunk)
                elif validator:
                    validator.check(chunk)
                    validator.settle()
                    if validator.has_duplicates:
                        validator.compare_duplicates(chunk)
                    validator.forget_rows()
                yield chunk

    def warn_of_ranges(self) -> None:
        if self._validator and (names := self._validator.out_of_range):
            warn(
                f"Some values are outside their field's minimum or maximum, in {', '.join(names)}. "
                "REDCap allows that; check that they are right."
            )

    async def _read(self) -> AsyncGenerator[Chunk, None]:
        count, normaliser = 0, self.normaliser
        async with aclosing(self.source.pieces(self.piece_size)) as pieces:
            async for numbers, rows in pieces:
                known = len(normaliser.rejected)
                if self.surveyed and not normaliser.changed_any:
                    chunk = Chunk(numbers, rows)
                elif normaliser.changed_any or not count:
                    # Turning Python values into text is slow enough to stall the loop.
                    chunk = await to_thread.run_sync(normaliser.chunk, numbers, rows)
                else:
                    chunk = normaliser.chunk(numbers, rows)
                if self.surveyed:
                    del normaliser.rejected[known:]  # the survey has already found these
                if self.checkpoint:
                    await to_thread.run_sync(self.checkpoint.witness, count, chunk.rows)
                count += 1
                yield chunk
        if self.checkpoint:
            await to_thread.run_sync(self.checkpoint.witness_end, count)

    def _validator_for_rows(self) -> Validator | None:
        """Made once there are rows, since only then is a file's delimiter known."""
        options, file = self._options, self.source.file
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
