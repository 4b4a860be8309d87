"""Checks rows against a project's design."""

from collections.abc import Iterator
from functools import cached_property

from redcap_async.dictionary.design import Design
from redcap_async.dictionary.suggestions import Speller
from redcap_async.formats.key_columns import DAG, EVENT, INSTRUMENT, ROW_KEYS
from redcap_async.reports import Rejection
from redcap_async.values.cell_text import Origins
from redcap_async.values.chunk import Cell, Chunk, rejection_of
from redcap_async.values.duplicates import Duplicates
from redcap_async.values.headers import wrong_project
from redcap_async.values.keys import key_problems, misplaced
from redcap_async.values.numbers import DecimalMarks
from redcap_async.values.reading_options import ReadingOptions
from redcap_async.values.value_checks import ValueChecks

# The rows of a chunk that have sound keys, by event and repeating instrument.
_Places = dict[tuple[str, str], list[int]]


class Validator:
    """Owns the problems of one source's columns, values and keys. Ids are judged elsewhere.

    It respells the chunks that it is given. EAV rows come as flat rows of one value each.
    """

    def __init__(
        self, design: Design, options: ReadingOptions, origins: Origins, marks: DecimalMarks
    ) -> None:
        assert design.dictionary
        self.rejected: list[Rejection] = []
        self.fatal = False
        """Whether a problem concerns more than its own record, so that skipping cannot help."""
        self.ignored_events: set[str] = set()
        """The events that the source names, if the project is known to have none."""
        self.values = ValueChecks(design.dictionary, options.date_format, origins, marks)
        self._design = design
        self._dictionary = design.dictionary
        self._id = design.dictionary.id_field
        self._eav = options.eav
        self._met = {*ROW_KEYS, DAG}
        self._stray_zeros: dict[tuple[str, str], set[str]] = {}
        self._duplicates = Duplicates(
            self._id,
            overwrite=options.overwrite,
            eav=options.eav,
            events=design.longitudinal is not False,
        )

    def unknown_statuses(self, chunk: Chunk) -> list[str]:
        """Return the status columns that the chunk implies, and that the dictionary lacks."""
        forms = chunk.distinct(INSTRUMENT) - {""} if INSTRUMENT in chunk.names else set()
        named = [*chunk.names, *(f"{form}_complete" for form in forms)]
        return [n for n in named if n.endswith("_complete") and n not in self._dictionary.columns]

    def has_unknown_events(self, chunk: Chunk) -> bool:
        """Whether a row names no event, or one that the design lacks."""
        known = self._design.event_forms
        return known is not None and not known.keys() >= set(chunk.cells(EVENT))

    def learn(self, design: Design) -> None:
        """Take the same design, with instruments or events that are empty."""
        assert design.dictionary
        self._design, self._dictionary = design, design.dictionary

    def check(self, chunk: Chunk, *, is_final: bool) -> None:
        """If the chunk `is_final`, it may be sent before the later ones are checked."""
        self._meet(chunk)
        self.rejected += self.values.check(chunk, is_final=is_final)
        self._check_keys(chunk)
        self._duplicates.note(chunk)

    def troubled(self, chunk: Chunk) -> list[Cell]:
        """Return the values that `check` would reject or respell."""
        places, _ = self._places(chunk)
        strays = (cell for cell, _ in self._misplaced(chunk, places) if not self._is_filler(cell))
        return list(dict.fromkeys([*self.values.troubled(chunk), *strays]))

    def settle(self) -> None:
        """Refuse the source if the values so far leave the meaning of a column open."""
        self.fatal |= self.values.has_mixed_marks
        for rejection in self.values.overturned():
            self.rejected.append(rejection)
            self.fatal = True

    @property
    def has_objections(self) -> bool:
        """Whether it has rejected anything, or left anything out."""
        return bool(self.rejected or self._stray_zeros)

    @property
    def has_duplicates(self) -> bool:
        return self._duplicates.any

    def compare_duplicates(self, chunk: Chunk) -> None:
        """Give it the chunks again, in order, once `has_duplicates` says that it is worth it."""
        for index, name, earlier in self._duplicates.conflicts(chunk):
            message = f"Row {earlier} has the same keys and a different value. Keep one of the two."
            self._reject(chunk, index, name, message)

    def forget_rows(self) -> None:
        self._duplicates.clear()

    def respell(self, chunk: Chunk) -> None:
        """Rewrite a chunk as `check` did in an earlier reading."""
        self.values.respell(chunk)
        self._leave_out_zeros(chunk)

    def _meet(self, chunk: Chunk) -> None:
        dictionary, new = self._dictionary, [name for name in chunk.names if name not in self._met]
        self._met.update(new)
        unknown = [n for n in new if n not in dictionary.columns and not dictionary.is_read_only(n)]
        self.fatal |= bool(unknown)
        question = wrong_project(self._design, new) if unknown else ""
        for name in unknown:
            advice = " Rename the column, or leave it out with ignore_columns=."
            if question:  # Advice to leave each one out would let the wrong file in.
                advice = question if name == unknown[0] else ""
            self._reject(chunk, chunk.first_with(name), name, self._unknown(name, advice))

    @cached_property
    def _speller(self) -> Speller:
        return Speller([*self._dictionary.columns, *ROW_KEYS, DAG])

    def _unknown(self, name: str, advice: str) -> str:
        field = name.partition("___")[0]
        if own := [column.name for column in self._dictionary.ticks_of(field)]:
            return (
                f"The checkbox {field!r} has a column of 0 or 1 for each choice: {', '.join(own)}."
            )
        return f"The project has no field {name!r}.{self._speller.suggest(name)}{advice}"

    def _check_keys(self, chunk: Chunk) -> None:
        places, problems = self._places(chunk)
        if self._design.longitudinal is False:
            self.ignored_events.update(event for event, _ in places if event)
        for index, name, message in problems:
            self._reject(chunk, index, name, message)
        for cell, place in self._misplaced(chunk, places):
            column = self._dictionary.columns[cell.name]
            if not self._is_filler(cell):
                message = str(misplaced(self._design, *place, column.form))
                self._reject(chunk, cell.row, cell.name, message)
            elif column.kind == "checkbox":  # REDCap takes a status of 0 back, but not these.
                self._stray_zeros.setdefault(place, set()).add(cell.name)
        self._leave_out_zeros(chunk)

    def _places(self, chunk: Chunk) -> tuple[_Places, list[tuple[int, str, str]]]:
        """Sort the rows by their keys. Also return each wrong key's row, column and message."""
        design = self._design
        if not (design.longitudinal or design.repeating or set(ROW_KEYS) & set(chunk.names)):
            return {}, []
        by_keys: dict[tuple[str, ...], list[int]] = {}
        for index, keys in enumerate(zip(*map(chunk.cells, ROW_KEYS), strict=True)):
            by_keys.setdefault(keys, []).append(index)
        places: _Places = {}
        problems = []
        for (event, instrument, instance), indexes in by_keys.items():
            if wrong := list(key_problems(design, event, instrument, instance, eav=self._eav)):
                problems += [(index, name, why) for name, why in wrong for index in indexes]
            else:
                places.setdefault((event, instrument), []).extend(indexes)
        return places, problems

    def _misplaced(self, chunk: Chunk, places: _Places) -> Iterator[tuple[Cell, tuple[str, str]]]:
        """Yield each value that stands where its form is not, with that place."""
        known = self._dictionary.columns
        given = (known.get(name) for name in chunk.names if places and name != self._id)
        columns = [column for column in given if column and column.importable]
        for place, indexes in places.items():
            absent = {f for f in {c.form for c in columns} if misplaced(self._design, *place, f)}
            names = [column.name for column in columns if column.form in absent]
            for name, index, value in chunk.filled(names, indexes):
                yield Cell(index, name, value), place

    def _is_filler(self, cell: Cell) -> bool:
        """Whether it is a zero that an export writes where nobody has answered."""
        kind = self._dictionary.columns[cell.name].kind
        return cell.text == "0" and kind in ("checkbox", "status")

    def _leave_out_zeros(self, chunk: Chunk) -> None:
        """An unticked box says nothing where its form is not, and REDCap refuses it there."""
        if not self._stray_zeros:
            return
        places = list(zip(chunk.cells(EVENT), chunk.cells(INSTRUMENT), strict=True))
        zeros: dict[str, list[int]] = {}
        for place, names in self._stray_zeros.items():
            indexes = [index for index, own in enumerate(places) if own == place]
            for name, index, value in chunk.filled(list(names.intersection(chunk.names)), indexes):
                if value == "0":
                    zeros.setdefault(name, []).append(index)
        for name, indexes in zeros.items():
            chunk.leave_out(name, indexes)

    def _reject(self, chunk: Chunk, index: int, name: str, message: str) -> None:
        cell = Cell(index, name, chunk.cell(index, name))
        self.rejected.append(rejection_of(chunk, cell, self._id, message))
