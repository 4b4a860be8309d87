"""What an export has delivered, against the records that were listed and the columns asked for."""

from collections.abc import Collection, Iterable, Sequence
from itertools import chain
from typing import Any

from redcap_async.errors import ExportIncompleteError, warn
from redcap_async.exports.id_listing import Listing, Places, covers, place_of
from redcap_async.exports.requests import Requests
from redcap_async.formats.base import Row
from redcap_async.formats.key_columns import ROW_KEYS
from redcap_async.reports import ExportReport

Found = dict[str, list[Row]]


class Account:
    """Each listed record is delivered with its rows, or has a difference that was confirmed."""

    def __init__(self, listing: Listing, requests: Requests) -> None:
        self.shrunk = 0
        """How many records the server has confirmed to be gone, or to have lost rows."""
        self.gone: set[str] = set()
        self.needs_every_row = requests.selection.is_whole_records and not requests.selection.eav
        """Of only some columns, a server may leave out the rows that have none of them."""
        self.leaves_out_rows = False
        self._listing = listing
        self._id = requests.id_column
        self._eav = requests.selection.eav
        self._labels = requests.selection.labels
        self._confirmed: Listing = {}
        self._delivered = 0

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

    def is_exactly(self, ids: Sequence[str], table: Any) -> bool:
        """Whether a table of text has these records' rows, in order, and no others."""
        from redcap_async.formats.columns import texts_in

        keys = ROW_KEYS[2:] if self._labels else ROW_KEYS
        places = zip(*(texts_in(table, key) for key in keys), strict=True)
        expected = list(map(self.expected if self._confirmed else self._listing.__getitem__, ids))
        if max(map(len, expected)) > 1:
            ids = [record for record, own in zip(ids, expected, strict=True) for _ in own]
        return texts_in(table, self._id) == ids and list(places) == list(chain(*expected))

    def places(self, rows: Sequence[Row]) -> Places:
        return tuple([place_of(row, labels=self._labels) for row in rows])

    def has_doubles(self, rows: Sequence[Row]) -> bool:
        """Rows may be added during an export, but none may come twice."""
        if self._eav and self._labels:  # two ticked choices may share a label
            return False
        keys = (*ROW_KEYS, "field_name", "value") if self._eav else ROW_KEYS
        return len({tuple(map(row.get, keys)) for row in rows}) < len(rows)

    def relisted(self, record: str, places: Places) -> None:
        if not covers(places, self.expected(record)):
            self.shrunk += 1
            if not places:
                self.gone.add(record)
        self._confirmed[record] = places

    def accept(self, record: str, rows: Sequence[Row]) -> None:
        """Asking again has shown that the server has no more to send."""
        self._confirmed[record] = self.places(rows)

    def newly_listed(self, listing: Listing) -> Listing:
        """Those that are not in the account, or were gone. They are owed from now."""
        new = {
            record: rows
            for record, rows in listing.items()
            if record in self.gone or not (record in self._listing or record in self._confirmed)
        }
        self.gone -= new.keys()
        self._confirmed |= new
        self._delivered -= len(new)
        return new

    def deliver(self, ids: Sequence[str], found: Found | Any) -> list[Row] | Any:
        """Their rows, in the project's order. A table stays a table."""
        if not isinstance(found, dict):
            if not self.is_exactly(ids, found):
                raise incomplete(list(ids))
            self._delivered += len(ids)
            return found
        if owed := [record for record in ids if not self.is_whole(record, found.get(record, ()))]:
            raise incomplete(owed)
        self._delivered += len(ids)
        return [row for record in ids for row in found.get(record, ())]

    def close(self) -> None:
        if self._delivered != len(self._listing):
            raise incomplete(list(self._listing)[self._delivered :])


def incomplete(missing: list[str]) -> ExportIncompleteError:
    return ExportIncompleteError(
        f"The server lists {len(missing)} record(s) that it does not send whole, even when asked "
        "again; error.report.missing names them. Ask an administrator to check the record "
        "list cache and PHP's memory limit.",
        report=ExportReport(missing=missing),
    )


def absent_columns(requests: Requests, arrived: Collection[str]) -> list[str]:
    """By field, so that a checkbox counts whether or not its choices are combined."""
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


def warn_of_columns(absent: Iterable[str]) -> None:
    if names := ", ".join(absent):
        warn(
            f"REDCap did not send {names}. Either this token's export rights withhold them, or "
            "this kind of project or export has no such column."
        )
