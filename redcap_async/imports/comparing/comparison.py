"""Rows as they would be sent, held against what is stored."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress

from redcap_async.dictionary.design import Design
from redcap_async.errors import some, warn
from redcap_async.exports.id_listing import Place
from redcap_async.exports.stored_records import (
    CannotCompareError,
    StoredRecord,
    fetch_stored,
    list_stored,
    place_key,
)
from redcap_async.formats.base import Row
from redcap_async.formats.key_columns import DAG, EVENT, INSTANCE, INSTRUMENT, ROW_KEYS
from redcap_async.imports.entries import Batch, Entry, rows_of
from redcap_async.imports.options import ImportOptions
from redcap_async.reports import Change
from redcap_async.session.api import SessionApi
from redcap_async.transport.tasks import breathe, in_thread
from redcap_async.values.dates import DateRule, date_precision
from redcap_async.values.numbers import NumberRule
from redcap_async.values.rules import BadValueError, is_number_type, read_clock
from redcap_async.values.sameness import is_respelling, is_same_number

# With room for fields beside the ids, under PHP's limit on variables.
MOST_RECORDS = 590
_MOST_CELLS = 60_000
_ROWS_A_BREATH = 64
# The group is the record's, whichever row names it.
_WHOLE_RECORD: Place = ()


class Groups:
    """Gathers rows until there are enough to fetch their records at once."""

    def __init__(self, batch_size: int | None) -> None:
        self._most = min(batch_size or MOST_RECORDS, MOST_RECORDS)
        self._entries: Batch = []
        self._records: set[str] = set()
        self._cells = 0

    def add(self, entries: Iterable[Entry]) -> Iterator[Batch]:
        for entry in entries:
            is_full = len(self._records) >= self._most or self._cells >= _MOST_CELLS
            if is_full and entry.key not in self._records:
                yield self._take()
            self._entries.append(entry)
            self._records.add(entry.key)
            self._cells += entry.cells

    def finish(self) -> Iterator[Batch]:
        if self._entries:
            yield self._take()

    def all_of(self, entries: Iterable[Entry]) -> Iterator[Batch]:
        yield from self.add(entries)
        yield from self.finish()

    def _take(self) -> Batch:
        entries, self._entries, self._records, self._cells = self._entries, [], set(), 0
        return entries


class Comparison:
    """Owns the differences between a source's rows and the project.

    Give it the rows in order. A later row is compared with what the earlier ones would leave, and
    only what differs is kept.
    """

    def __init__(
        self,
        api: SessionApi,
        design: Design,
        options: ImportOptions,
        may_be_respelt: Callable[[str], bool] = lambda name: False,
        *,
        is_stream: bool = False,
    ) -> None:
        """In a column that `may_be_respelt`, a cell such as 7 is no change from a stored 007.

        If it `is_stream`, another import may write a cell between two of its rows.
        """
        if not design.dictionary:
            raise CannotCompareError("This token lacks the API Export right")
        self.unreadable: dict[str, None] = {}
        self.uncompared: set[str] = set()
        """The keys of records with a cell in one of those columns."""
        self._api = api
        self._is_stream = is_stream
        self._rows_compared = 0
        self._may_be_respelt = may_be_respelt
        self._kept_as_stored: dict[str, None] = {}
        """The columns in which that may have hidden an edit."""
        self._design = design
        self._dictionary = design.dictionary
        self._date_format = options.date_format
        self._changes: dict[tuple[str, Place, str], Change] = {}
        self._additions: list[Change] = []
        self._made: dict[tuple[str, Place], Change] = {}
        """For each new event or instance, what stands for it if it gets no value."""
        self._reformatted = {
            name: column
            for name, column in design.dictionary.columns.items()
            if column.kind == "checkbox" or column.validation.startswith(("date", "time"))
        }

    @property
    def changes(self) -> list[Change]:
        real = {cell: change for cell, change in self._changes.items() if change.old != change.new}
        filled = {cell[:2] for cell in real}
        empty = (change for place, change in self._made.items() if place not in filled)
        return sorted([*real.values(), *empty, *self._additions], key=lambda change: change.row)

    async def fetch(self, ids: Iterable[str], rows: Sequence[Row]) -> dict[str, StoredRecord]:
        """Return those of the records that exist, by key, with the columns that the rows have."""
        columns = set[str]().union(*rows)
        stored = await fetch_stored(self._api, self._dictionary, list(dict.fromkeys(ids)), columns)
        self.unreadable |= dict.fromkeys(sorted(stored.unreadable))
        return stored.records

    async def pair_up(self, group: Batch) -> list[tuple[Entry, Row, StoredRecord | None]]:
        """Return each entry with its row, and with its stored record if there is one."""
        rows = await in_thread(rows_of, group)
        stored = await self.fetch((entry.record for entry in group), rows)
        return [(e, row, stored.get(e.key)) for e, row in zip(group, rows, strict=True)]

    async def all_ids(self) -> Iterable[str]:
        return await list_stored(self._api, self._dictionary)

    async def pace(self) -> None:
        """Call this after each row, so that other tasks get to run now and then."""
        self._rows_compared += 1
        if not self._rows_compared % _ROWS_A_BREATH:
            await breathe()

    def has_unique_value(self, rows: Iterable[Row]) -> bool:
        """Whether they fill the secondary unique field, so that no other record can equal them."""
        name = self._design.unique_field
        values = {row.get(name, "") for row in rows} - {"", *self._dictionary.missing_codes}
        return bool(values) and name not in self.unreadable

    def difference(self, number: int, row: Row, record: StoredRecord) -> Row | None:
        """Return the cells that must be sent, with the row's keys, or None if there are none."""
        id_field, key, place = self._dictionary.id_field, record.key, self.place_of(row)
        old, changes = record.rows.get(place), self._changes
        is_new = place[2] == "new" or (old is None and (key, place) not in self._made)
        differing: Row = {}
        for name, value in row.items():
            if name == id_field or name in ROW_KEYS:
                continue
            if name in self.unreadable:
                self.uncompared.add(key)
                differing[name] = value
                continue
            holder = max(record.rows.values(), key=len, default={}) if name == DAG else old
            before = holder.get(name, "") if holder else ""
            cell = key, _WHOLE_RECORD if name == DAG else place, name
            if cell not in changes and (value == before or self.is_unedited(name, value, before)):
                continue
            # A row that was sent earlier may or may not be in what was fetched since.
            earlier, after = changes.get(cell), self.as_stored(name, value, before)
            if after != (earlier.new if earlier else before) or (
                self._is_stream and after != before
            ):
                differing[name] = value
                self._note(
                    cell, self._change(number, row, name, earlier.old if earlier else before, after)
                )
        if not is_new:
            keys = {name: row[name] for name in (id_field, *ROW_KEYS) if name in row}
            return keys | differing if differing else None
        itself = self._change(number, row, id_field, "", row[id_field])
        if place[2] != "new":
            self._made[key, place] = itself
        elif differing.keys() <= {DAG, *self.unreadable}:
            self._additions.append(itself)
        return row

    def is_unedited(self, name: str, given: str, stored: str) -> bool:
        """Whether a cell is the stored value, perhaps in the spelling of some program."""
        if given == stored:
            return True
        column = self._dictionary.columns.get(name)
        if not (column and self._may_be_respelt(name) and is_respelling(given, stored)):
            return False
        # Where what is stored does not fit, the user may have meant to correct it.
        is_amount = is_number_type(column.validation) and not any(
            NumberRule(column).unusual({stored})
        )
        is_code = column.choices and given not in column.choices
        if not ((is_amount or is_code) and is_same_number(given, stored)):
            self._kept_as_stored[name] = None
        return True

    def warn_of_spellings(self) -> None:
        if names := some(list(self._kept_as_stored), 20):
            self._kept_as_stored = {}
            warn(
                f"Some cells in {names} differ from what is stored only as a spreadsheet or a data "
                "frame respells it, as 7 for 007, and count as unchanged. If you meant such an "
                "edit, import that cell without only_changed."
            )

    def holds(self, stored: Row, row: Row) -> bool:
        """Whether a stored row has every value of this one that can be compared."""
        return all(
            self.as_stored(name, value, stored.get(name, "")) == stored.get(name, "")
            for name, value in row.items()
            if name not in (self._dictionary.id_field, *ROW_KEYS) and name not in self.unreadable
        )

    def place_of(self, row: Row) -> Place:
        design = self._design
        event = row.get(EVENT) or next(iter(design.event_forms or ()), "")
        instance = row.get(INSTANCE, "").lower()
        return place_key(event if design.longitudinal else "", row.get(INSTRUMENT, ""), instance)

    def as_stored(self, name: str, value: str, before: str) -> str:
        """Return a value as an export will have it."""
        if not (column := self._reformatted.get(name)):
            return value
        if column.kind == "checkbox":
            return value or (before and "0")
        if precision := date_precision(column.validation):
            with suppress(BadValueError):  # a missing-data code, or a value that was not checked
                return DateRule(column, precision, self._date_format).as_stored(value)
        elif column.validation != "time_mm_ss" and value != before:
            return read_clock(value, seconds=column.validation != "time") or value
        return value

    def _note(self, cell: tuple[str, Place, str], change: Change) -> None:
        if change.instance == "new" and cell[1] != _WHOLE_RECORD:
            self._additions.append(change)
        else:
            self._changes[cell] = change

    def _change(self, number: int, row: Row, name: str, old: str, new: str) -> Change:
        event, instrument, instance = self.place_of(row)
        if not instance and ((event, "") in (self._design.repeating or ())):
            instance = "1"
        return Change(
            record=row[self._dictionary.id_field],
            event=event,
            instrument=instrument,
            instance=instance,
            field=name,
            old=old,
            new=new,
            row=number,
        )
