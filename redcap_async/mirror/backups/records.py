"""The records of a restore: which cells REDCap will take, sending them, and reading them back."""

import functools
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import replace
from typing import NamedTuple

import anyio

from redcap_async.bulk.scheduler import in_order
from redcap_async.dictionary.fields import Column
from redcap_async.errors import ApiError, BadReplyError, InputError, some
from redcap_async.exports.id_listing import Place
from redcap_async.exports.stored_records import fetch_stored, list_stored, place_key
from redcap_async.files.readers.source import Source
from redcap_async.formats.base import Row
from redcap_async.formats.key_columns import DAG, ROW_KEYS, SURVEY_ID, record_key
from redcap_async.imports.calls import run_import
from redcap_async.imports.options import ImportOptions
from redcap_async.mirror.backups.backup import Backup
from redcap_async.reports import NotRestored, ProgressCallback
from redcap_async.session.api import SessionApi
from redcap_async.transport.tasks import in_thread
from redcap_async.values.keys import key_problems, misplaced
from redcap_async.values.rules import BadValueError
from redcap_async.values.value_checks import rule_for

# These keep a comparison to one request for the ids, and one for the values.
_CELLS_AT_ONCE, _RECORDS_AT_ONCE = 100_000, 800
_MISFIT = "The stored value no longer fits its field, so REDCap would refuse or change it."
_SURVEYS = "REDCap sets survey timestamps and identifiers itself."
_CODE_FOR_FILE = "REDCap imports no missing-data code into a file field."


class Cell(NamedTuple):
    """Where one value stands."""

    record: str
    place: Place
    column: str

    def left_out(self, reason: str) -> NotRestored:
        event, _, instance = self.place
        return NotRestored(
            record=self.record, field=self.column, event=event, instance=instance, reason=reason
        )


class OtherDataError(InputError):
    """The project holds something that the backup does not."""

    def __init__(self, what: str) -> None:
        super().__init__(
            f"This project holds other data than the backup: {what}. Nothing was restored. Check "
            "the token, or make a new project from the design XML."
        )


class Records:
    """Owns the decision, for each cell of a backup, whether it is sent.

    A cell is sent exactly as it was stored, is listed in `left_out`, or is one that REDCap works
    out itself. The rows are read from disk each time, so memory does not grow with them.
    """

    def __init__(self, api: SessionApi, backup: Backup) -> None:
        self.ids: list[str] = []
        self.sent_ids: list[str] = []
        """Those with a row that the design still has a place for."""
        self.left_out: dict[Cell, str] = {}
        self.files: dict[Cell, str] = {}
        """The name in each file field that has one."""
        self.groups: set[str] = set()
        self.group_names: Mapping[str, str] = {}
        """Where a group's unique name in the project differs from the backup's."""
        self._api = api
        self._backup = backup
        self._design = backup.design
        self._id = backup.dictionary.id_field
        self._rule_of = functools.cache(lambda name: rule_for(self._columns[name], "YMD"))
        self._columns = backup.dictionary.columns

    def survey(self) -> None:
        """Find what cannot be sent. This blocks."""
        for rows in self._backup.records():
            self.ids.append(record := rows[0][self._id])
            if not all(map(self._problem_with, rows)):
                self.sent_ids.append(record)
            self.groups.update(filter(None, (row.get(DAG) for row in rows)))
            if any(row.get(SURVEY_ID) for row in rows):
                self.left_out[Cell(record, ("", "", ""), SURVEY_ID)] = _SURVEYS
            for row in rows:
                self._survey_row(record, row)

    async def refuse_other_data(self) -> None:
        """What an interrupted restore has saved is no other data."""
        stored = await list_stored(self._api, self._backup.dictionary)
        if others := set(map(record_key, stored)) - set(map(record_key, self.ids)):
            raise OtherDataError(f"{len(others):,} records that the backup lacks")
        if stored:
            async with self._differences() as groups:
                async for differences in groups:
                    for cell, wanted, held in differences:
                        if held and not self._is_redcaps_doing(cell, wanted, held):
                            raise OtherDataError(f"another value in {cell.column}")

    async def send(self, progress: ProgressCallback | None) -> None:
        """REDCap refuses a whole record for one cell, so that goes again without the cell."""
        waiting: set[str] | None = None
        options = ImportOptions(
            overwrite=False, eav=False, date_format="YMD", validate=False, skip_invalid=True
        )
        show = progress and (lambda now: progress(replace(now, total=len(self.ids))))
        while waiting is None or waiting:
            source = Source(self._rows_of(waiting))
            report = await run_import(self._api, source, options, None, show)
            reasons = {(r.record, r.field, r.value): r.message for r in report.rejected}
            waiting = {record for record, _, _ in reasons}
            if waiting - await in_thread(self._leave_out, reasons):
                first = report.rejected[0].message
                raise ApiError(
                    f"REDCap refuses {len(waiting):,} records as a whole: {first}", status=400
                )
            show = None

    async def read_back(self) -> None:
        wrong = []
        async with self._differences() as groups:
            async for differences in groups:
                for cell, wanted, held in differences:
                    if self._is_redcaps_doing(cell, wanted, held):
                        self.left_out[cell] = (
                            "REDCap changed its white space or status as it saved it."
                        )
                    else:
                        wrong.append(cell.column)
        if wrong:
            raise BadReplyError(
                f"REDCap does not hold {len(wrong):,} cells as they were sent, in "
                f"{some(list(dict.fromkeys(wrong)))}. Make sure that nobody works in the project "
                "and that this token has full export rights, and call again."
            )

    def _survey_row(self, record: str, row: Row) -> None:
        place, dictionary = _place_of(row), self._backup.dictionary
        problem = self._problem_with(row)
        for name, value in row.items():
            if not value or name in (self._id, DAG, SURVEY_ID, *ROW_KEYS):
                continue
            if not (column := self._columns.get(name)):
                if dictionary.is_timestamp(name):
                    self.left_out[Cell(record, place, name)] = _SURVEYS
            elif column.kind == "file" and value not in dictionary.missing_codes:
                self.files[Cell(record, place, name)] = value
            elif column.kind == "file":
                self.left_out[Cell(record, place, name)] = _CODE_FOR_FILE
            elif _is_said(column, value) and (
                reason := problem or self._objection(column, place, value)
            ):
                self.left_out[Cell(record, place, name)] = reason

    def _problem_with(self, row: Row) -> str | None:
        event, instrument, instance = (row.get(key, "") for key in ROW_KEYS)
        if any(key_problems(self._design, event, instrument, instance, eav=False)):
            return "It is in an event or an instance that the design no longer has."
        return None

    def _objection(self, column: Column, place: Place, value: str) -> str | None:
        if misplaced(self._design, place[0], place[1], column.form):
            return "Its instrument is no longer in this event, or repeats differently now."
        rule = self._rule_of(column.name)
        if not rule or value in self._backup.dictionary.missing_codes:
            return None
        try:
            return None if rule.convert(value) == value else _MISFIT
        except BadValueError:
            return _MISFIT

    def _rows_of(self, records: set[str] | None) -> Iterator[Row]:
        for rows in self._backup.records():
            if records is None or rows[0][self._id] in records:
                yield from self._to_send(rows)

    def _to_send(self, rows: list[Row]) -> list[Row]:
        sound = (row for row in rows if not self._problem_with(row))
        return [
            {name: row[name] for name in (self._id, *ROW_KEYS) if name in row} | self._values(row)
            for row in sound
        ]

    def _values(self, row: Row) -> Row:
        values = self._said_in(row)
        record, place = row[self._id], _place_of(row)
        if self.left_out:
            values = {n: v for n, v in values.items() if (record, place, n) not in self.left_out}
        if group := values.get(DAG):
            values[DAG] = self.group_names.get(group, group)
        return values

    def _said_in(self, row: Row) -> Row:
        """Return the cells that a person entered."""
        said = {}
        for name, value in row.items():
            if not value or name in (self._id, SURVEY_ID, *ROW_KEYS):
                continue
            if not (column := self._columns.get(name)):
                if not self._backup.dictionary.is_timestamp(name):
                    said[name] = value  # It is the group, or the status of a form with no fields.
            elif _is_said(column, value):
                said[name] = value
        return said

    def _leave_out(self, reasons: Mapping[tuple[str, str, str], str]) -> set[str]:
        """Take out the cells that REDCap named, and return the records that had any."""
        found = set()
        for row in self._rows_of({record for record, _, _ in reasons}):
            for name, value in self._said_in(row).items():
                if reason := reasons.get((row[self._id], name, value)):
                    self.left_out[Cell(row[self._id], _place_of(row), name)] = (
                        f"REDCap says: {reason}"
                    )
                    found.add(row[self._id])
        return found

    @asynccontextmanager
    async def _differences(self) -> AsyncIterator[AsyncIterator[list[tuple[Cell, str, str]]]]:
        """Give each cell that differs, with what the backup and the project have there."""

        async def compare(group: list[list[Row]], _: anyio.Event) -> list[tuple[Cell, str, str]]:
            ids = [rows[0][self._id] for rows in group]
            names = [*self._columns, DAG]
            stored = await fetch_stored(self._api, self._backup.dictionary, ids, names)
            if unreadable := sorted(stored.unreadable - {DAG}):
                raise InputError(
                    f"This token cannot export {some(unreadable)}, so it can neither check for "
                    "other data nor read back. Call again with a token that has full export rights."
                )
            held = {key: record.rows for key, record in stored.records.items()}
            return await in_thread(lambda: [d for rows in group for d in self._compare(rows, held)])

        async with in_order(
            self._groups(), compare, ahead=self._api.channel.slots.limit
        ) as results:
            yield results

    def _groups(self) -> Iterator[list[list[Row]]]:
        group: list[list[Row]] = []
        cells = 0
        for rows in self._backup.records():
            group.append(rows)
            if (cells := cells + len(rows) * len(rows[0])) >= _CELLS_AT_ONCE or len(
                group
            ) == _RECORDS_AT_ONCE:
                yield group
                group, cells = [], 0
        if group:
            yield group

    def _compare(
        self, rows: list[Row], stored: Mapping[str, Mapping[Place, Row]]
    ) -> Iterator[tuple[Cell, str, str]]:
        record = rows[0][self._id]
        wanted = {_place_of(row): self._said_in(row) for row in self._to_send(rows)}
        held = {
            place: self._said_in(row) for place, row in stored.get(record_key(record), {}).items()
        }
        if wanted and not held:
            yield Cell(record, ("", "", ""), self._id), record, ""
        for place in wanted.keys() | held.keys():
            own, theirs = wanted.get(place, {}), held.get(place, {})
            for name in own.keys() | theirs.keys() if own != theirs else ():
                if own.get(name) != theirs.get(name):
                    yield Cell(record, place, name), own.get(name, ""), theirs.get(name, "")

    def _is_redcaps_doing(self, cell: Cell, wanted: str, held: str) -> bool:
        """It may trim text or change its line ends, and mark a form that has data Incomplete."""
        if cell.column.endswith("_complete") and (wanted, held) == ("", "0"):
            return True
        return wanted.strip().splitlines() == held.strip().splitlines()


def _is_said(column: Column, value: str) -> bool:
    """An unticked box is as good as none, and REDCap writes those also where a form is not."""
    return column.importable and not (value == "0" and column.kind == "checkbox")


def _place_of(row: Row) -> Place:
    return place_key(*(row.get(key, "") for key in ROW_KEYS))
