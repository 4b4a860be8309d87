"""All the checks of a chunk, in their order: excuses, then ids, then the design's rules."""

from dataclasses import replace
from functools import partial

from redcap_async.dictionary.design import Design
from redcap_async.imports.comparing.excuses import Excuses
from redcap_async.imports.ledger import Findings
from redcap_async.imports.options import ImportOptions
from redcap_async.imports.reading.chunks import Held
from redcap_async.imports.reading.id_check import IdCheck
from redcap_async.reports import Rejection
from redcap_async.session.design_memory import Recall
from redcap_async.session.design_reading import with_empty_events, with_empty_forms
from redcap_async.values.chunk import Cell, Chunk, cells_with, rejection_of
from redcap_async.values.normalise import Normaliser
from redcap_async.values.numbers import DecimalMarks
from redcap_async.values.validator import Validator

# How R, SAS, polars, pandas and SQL write a blank.
_BLANKS = {"NA", ".", "NaN", "nan", "<NA>", "NULL", "null", "N/A", "n/a", "\\N"}


class Checks:
    """Owns every problem that was found in one source, and the cells that were excused."""

    def __init__(
        self,
        normaliser: Normaliser,
        design: Design,
        options: ImportOptions,
        *,
        ids: IdCheck | None,
        excuses: Excuses | None,
        recall: Recall,
    ) -> None:
        """`recall` is asked if the source seems to name an instrument or event that is empty."""
        self._design = design
        self._recall = recall
        self._normaliser = normaliser
        self._ids = ids
        self._excuses = excuses
        self._marks = DecimalMarks()
        self._new_validator = partial(
            Validator, design, options, normaliser.cells.origins, self._marks
        )
        self._validator = self._new_validator() if options.validate and design.dictionary else None
        self._first_trusted: object = None
        self._bad_ids: list[Rejection] = []
        self._has_fatal_id = False
        self._excused: dict[int, list[str]] = {}
        """The columns, by the row's number."""

    @property
    def validator(self) -> Validator | None:
        """Where the source has no ids, nothing else is worth saying of it."""
        return None if self._normaliser.has_no_ids else self._validator

    async def check(self, held: Held, *, is_final: bool) -> None:
        """Check a chunk of the first reading. If it `is_final`, no other reading follows."""
        if self._ids and not self._normaliser.has_no_ids:
            await self._check_ids(held.chunk, self._ids)
        await self.check_values(held, is_final=is_final)

    async def check_values(self, held: Held, *, is_final: bool) -> None:
        validator = self.validator
        if validator:
            await self._look_for_empty_parts(held.chunk, validator)
        if self._excuses:
            await self._excuse(held, self._excuses)
        if validator:
            await held.run(partial(validator.check, held.chunk, is_final=is_final))
            self._first_trusted = self._first_trusted or self._marks.trusted

    def must_start_again(self) -> bool:
        """Whether later rows changed what earlier numbers mean. If so, forget those findings."""
        if not self._first_trusted or self._first_trusted == self._marks.trusted:
            return False
        self._validator = self._new_validator()
        return True

    def leave_out_excused(self, chunk: Chunk) -> None:
        columns: dict[str, list[int]] = {}
        for index, number in enumerate(chunk.numbers if self._excused else ()):
            for name in self._excused.get(number, ()):
                columns.setdefault(name, []).append(index)
        for name, indexes in columns.items():
            chunk.leave_out(name, indexes)

    @property
    def has_objections(self) -> bool:
        """Whether anything is rejected or left out on the design's word."""
        normaliser, validator = self._normaliser, self.validator
        dropped = any(not normaliser.headers.is_ignored(name) for name in normaliser.ignored)
        return bool(normaliser.rejected or dropped or (validator and validator.has_objections))

    def take_findings(self) -> Findings:
        """Return the problems that were found since the last call."""
        normaliser, validator = self._normaliser, self.validator
        found, normaliser.rejected = normaliser.rejected, []
        later, self._bad_ids = self._bad_ids, []
        if validator:
            later += validator.rejected
            validator.rejected = []
        # One cell gets one reason, and so does a row that is no record.
        told = {(rejection.row, rejection.field) for rejection in found}
        found += [
            r for r in later if told.isdisjoint([(r.row, r.field), (r.row, normaliser.id_field)])
        ]
        is_fatal = self._has_fatal_id or bool(validator and validator.fatal)
        return Findings(list(map(self._with_its_cure, found)), is_fatal or normaliser.has_no_ids)

    async def _look_for_empty_parts(self, chunk: Chunk, validator: Validator) -> None:
        design = self._design
        if design.dictionary and (unknown := validator.unknown_statuses(chunk)):
            dictionary = await with_empty_forms(self._recall, design.dictionary, unknown)
            design = replace(design, dictionary=dictionary)
        if validator.has_unknown_events(chunk):
            design = await with_empty_events(self._recall, design)
        self._design = design
        validator.learn(design)

    async def _check_ids(self, chunk: Chunk, ids: IdCheck) -> None:
        name = self._normaliser.id_field
        problems = await ids.problems(chunk.cells(name))
        for cell in cells_with(chunk, name, problems):
            self._bad_ids.append(rejection_of(chunk, cell, name, problems[cell.text].message))
            self._has_fatal_id |= problems[cell.text].is_fatal

    async def _excuse(self, held: Held, excuses: Excuses) -> None:
        chunk, normaliser, validator = held.chunk, self._normaliser, self.validator
        indexes = {number: index for index, number in enumerate(chunk.numbers)}
        unread = {
            Cell(indexes[r.row], r.field, r.value): r
            for r in normaliser.rejected
            if r.row in indexes and r.field != normaliser.id_field
        }
        troubled: list[Cell] = []
        if validator:
            # A misfit that is stored says nothing of how this source writes its numbers.
            marked = await held.run(lambda: list(validator.values.with_a_new_mark(chunk)))
            self._leave_out(chunk, await excuses.among(chunk, marked, exactly=True))
            troubled = await held.run(partial(validator.troubled, chunk))
        excused = await excuses.among(chunk, [*unread, *troubled])
        self._leave_out(chunk, excused)
        if pardoned := {unread[cell] for cell in excused if cell in unread}:
            normaliser.rejected = [r for r in normaliser.rejected if r not in pardoned]

    def _leave_out(self, chunk: Chunk, excused: list[Cell]) -> None:
        columns: dict[str, list[int]] = {}
        for cell in excused:
            self._excused.setdefault(chunk.numbers[cell.row], []).append(cell.name)
            columns.setdefault(cell.name, []).append(cell.row)
        for name, rows in columns.items():
            chunk.leave_out(name, rows)

    def _with_its_cure(self, rejection: Rejection) -> Rejection:
        """Clearing each such cell by hand would be the wrong advice."""
        marker = rejection.value.strip()
        is_value = rejection.field != self._normaliser.id_field
        if marker in _BLANKS and is_value and "na_values" not in rejection.message:
            cure = f' If it stands for a blank, pass na_values=["{marker}"].'
            return replace(rejection, message=rejection.message + cure)
        return rejection
