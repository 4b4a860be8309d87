"""What an export has delivered, against the records that were listed and the columns asked for."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import chain

from redcap_async.errors import ExportIncompleteError, warn
from redcap_async.exports.id_listing import Listing, Places, covers, place_of
from redcap_async.exports.requests import Requests
from redcap_async.files.pages import Page
from redcap_async.formats.base import Row
from redcap_async.formats.key_columns import INSTANCE, ROW_KEYS
from redcap_async.reports import ExportReport
from redcap_async.transport.log_lines import logger

Found = dict[str, list[Row]]


@dataclass(repr=False)
class Changes:
    """What the server confirmed to have happened to records while they were exported."""

    shrunk: int = 0
    """How many are gone, or have lost rows."""
    gone: set[str] = field(default_factory=set)
    added: int = 0
    """How many were listed only afterwards. Such a record may be one of those, renamed."""


class Account:
    """Owns what one reading of an export still owes.

    Each listed record is delivered with its rows, or has a difference that the server confirmed.
    """

    def __init__(self, listing: Listing, requests: Requests) -> None:
        self.changes = Changes()
        self._listing = listing
        self._requests = requests
        self._id = requests.id_column
        self._eav = requests.selection.eav
        self._labels = requests.selection.labels
        self._confirmed: Listing = {}
        """The records whose rows turned out to differ from the listing's."""
        self._delivered = 0
        self._server_leaves_out_rows = False

    def expected(self, record: str) -> Places:
        rows = self._confirmed.get(record)
        return self._listing[record] if rows is None else rows

    def is_whole(self, record: str, rows: Sequence[Row]) -> bool:
        expected = self.expected(record)
        if self._eav:  # its rows are values, and the list knows only where they are
            return set(self.places(rows)) >= set(expected) and not self.has_doubles(rows)
        if (places := self.places(rows)) == expected:
            return True
        return bool(expected) and covers(places, expected) and not self.has_doubles(rows)

    def is_exactly(self, ids: list[str], page: Page) -> bool:
        """Whether a page has these records' rows, in order, and no others."""
        expected = list(map(self.expected if self._confirmed else self._listing.__getitem__, ids))
        if set(map(len, expected)) != {1}:
            ids = [record for record, own in zip(ids, expected, strict=True) for _ in own]
        if page.column(self._id) != ids:
            return False
        keys = (INSTANCE,) if self._labels else ROW_KEYS
        return list(zip(*map(page.column, keys), strict=True)) == list(chain(*expected))

    def places(self, rows: Sequence[Row]) -> Places:
        return tuple([place_of(row, labels=self._labels) for row in rows])

    def has_doubles(self, rows: Sequence[Row]) -> bool:
        """Rows may be added during an export, but none may come twice."""
        if self._eav and self._labels:  # two ticked choices may share a label
            return False
        keys = (*ROW_KEYS, "field_name", "value") if self._eav else ROW_KEYS
        return len({tuple(map(row.get, keys)) for row in rows}) < len(rows)

    def relisted(self, record: str, places: Places) -> None:
        """Take the rows that the server lists for a record now."""
        if not covers(places, self.expected(record)):
            self.changes.shrunk += 1
            if not places:
                self.changes.gone.add(record)
        self._confirmed[record] = places

    def accept(self, record: str, rows: Sequence[Row]) -> None:
        """Asking again has shown that the server has no more to send."""
        self._confirmed[record] = self.places(rows)

    def accept_if_usual(self, record: str, rows: list[Row], *, came_alone: bool) -> None:
        """Judge a record that twice came with the same rows, which are fewer than listed.

        Of only some columns, a server may leave out the rows that have none of them. A reply's
        size would explain it too, so this is believed only once a record has come so alone.
        """
        has_every_column = self._requests.selection.is_whole_records and not self._eav
        if has_every_column and not absent_columns(self._requests, rows[0]):
            return
        if self.has_doubles(rows):
            return
        self._server_leaves_out_rows |= came_alone
        if self._server_leaves_out_rows:
            self.accept(record, rows)

    def newly_listed(self, listing: Listing) -> Listing:
        """Return the records that are not in the account, or were gone. They are owed from now."""
        gone = self.changes.gone
        new = {
            record: rows
            for record, rows in listing.items()
            if record in gone or not (record in self._listing or record in self._confirmed)
        }
        gone.difference_update(new)
        self.changes.added += len(new)
        self._confirmed |= new
        self._delivered -= len(new)
        return new

    async def deliver(self, ids: list[str], page: Page) -> None:
        """Enter a batch as delivered, or raise if any of its records is not whole."""
        if not self.is_exactly(ids, page):
            found = by_record(await page.rows(), self._id)
            if owed := [r for r in ids if not self.is_whole(r, found.get(r, ()))]:
                raise incomplete(owed)
        self._delivered += len(ids)

    def close(self) -> None:
        if self._delivered != len(self._listing):
            raise incomplete(list(self._listing)[self._delivered :])


def by_record(rows: list[Row], id_column: str) -> Found:
    found: Found = {}
    for row in rows:
        found.setdefault(row.get(id_column, ""), []).append(row)
    return found


def incomplete(missing: list[str]) -> ExportIncompleteError:
    return ExportIncompleteError(
        f"The server lists {len(missing)} record(s) that it does not send whole, even when asked "
        "again; error.report.missing names them. Ask an administrator to check the record "
        "list cache and PHP's memory limit.",
        report=ExportReport(missing=missing),
    )


def absent_columns(requests: Requests, arrived: Collection[str]) -> list[str]:
    """Return them by field, so that a checkbox counts whether or not its choices are combined."""
    columns, names = requests.dictionary.columns, set(arrived)
    fields = {columns[n].field if n in columns else n.partition("___")[0] for n in names}
    seen = {columns[name].form for name in names & columns.keys() if name != requests.id_column}
    named = set(requests.selection.fields or ())
    absent = [
        column.field
        for column in map(columns.__getitem__, requests.columns[1:])
        if column.field not in fields
        # Rights never withhold a status alone.
        and (column.kind != "status" or column.form not in seen or column.name in named)
    ]
    absent += [name for name in requests.added if name not in names]
    return list(dict.fromkeys(absent))


def words_for_absent(absent: Iterable[str]) -> str | None:
    if not (names := ", ".join(absent)):
        return None
    return (
        f"REDCap did not send {names}. Either this token's export rights withhold them, or "
        "this kind of project or export has no such column."
    )


def warn_of_columns(absent: Iterable[str]) -> None:
    if message := words_for_absent(absent):
        warn(message)


def warn_of_changes(changes: Changes, *, were_named: bool) -> None:
    if changes.added:
        warn(
            f"During the export, {changes.shrunk} record(s) were renamed or deleted, wholly or "
            f"in part. The {changes.added} newly listed come at the end, and one of those may "
            "repeat an earlier record under a new id."
        )
    elif changes.gone and were_named:
        warn(
            f"{len(changes.gone)} of the records asked for were renamed or deleted during the "
            "export, or no longer match it, and are left out."
        )
    elif changes.gone:
        logger.info("%d records were deleted during the export", len(changes.gone))
