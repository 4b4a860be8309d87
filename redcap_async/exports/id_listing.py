"""Which records an export should have, and which rows each."""

from collections import Counter
from collections.abc import Sequence
from contextlib import aclosing
from itertools import groupby
from typing import Any

from redcap_async.errors import RequestTimeoutError, TooLargeError, reworded
from redcap_async.exports.requests import Requests
from redcap_async.formats.base import Row
from redcap_async.formats.json import JsonRowParser
from redcap_async.formats.key_columns import EVENT, INSTANCE, INSTRUMENT, record_key
from redcap_async.transport.api import Api

# What tells a record's rows apart: event, repeating instrument and instance.
Place = tuple[str, ...]
Places = tuple[Place, ...]
# Each id, in the project's order, to its rows.
Listing = dict[str, Places]


def place_of(row: Row, *, labels: bool) -> Place:
    """The list has names where rows have labels, so then only the instance can be compared."""
    get = row.get
    return (
        (get(INSTANCE, ""),) if labels else (get(EVENT, ""), get(INSTRUMENT, ""), get(INSTANCE, ""))
    )


def covers(places: Places, others: Places) -> bool:
    return places == others or Counter(places) >= Counter(others)


def _add_bare_ids(listing: Listing, rows: list[Row], id_field: str, *, labels: bool) -> bool:
    """The quick way, for a project with one row a record."""
    if max(map(len, rows)) > 1:
        return False
    new = dict.fromkeys([row.get(id_field, "") for row in rows], (place_of({}, labels=labels),))
    if len(new) < len(rows) or not listing.keys().isdisjoint(new):
        return False
    listing |= new
    return True


class Lister:
    """Lists the records that one selection has, each with the places of its rows.

    A record that a short list lacks is believed gone only if another list agrees.
    """

    def __init__(self, api: Api, requests: Requests) -> None:
        self.columns: set[str] = set()
        """Those that the lists have had: the id, and any event and repeat columns."""
        self._api = api
        self._requests = requests
        wanted = requests.selection.records
        self._wanted = None if wanted is None else set(map(record_key, wanted))
        self._later: Listing | None = None

    async def first(self) -> Listing:
        """It may have records that were not asked for. `wanted` leaves those out."""
        selection = self._requests.selection
        wanted = selection.records
        if wanted is None or selection.dates or len(wanted) > self._requests.most_ids:
            return await self.of(None)
        listing = await self.of(wanted)
        listed = set(map(record_key, listing))
        unlisted = [record for record in wanted if record_key(record) not in listed]
        # Most likely there are no such records, but the server may have dropped them.
        if listing and unlisted and "" not in listing:
            again = await self.of(unlisted)
            if self.wanted(again):  # hashed ids are never among those asked for
                return await self.of(None)
        return listing

    def wanted(self, listing: Listing) -> Listing:
        if self._wanted is None:
            return listing
        return {r: rows for r, rows in listing.items() if record_key(r) in self._wanted}

    async def again(self, ids: Sequence[str], earlier: Listing) -> Listing:
        """Return the rows that these records have now."""
        now = await self.of(ids)
        if all(covers(now.get(record, ()), earlier[record]) for record in ids):
            return now
        # A server that drops rows may drop them from that answer too, so the whole list must
        # agree. One that was fetched for an earlier batch serves, if it does.
        whole = self._later
        if whole is None or any(whole.get(record) != now.get(record) for record in ids):
            whole = self._later = await self.of(None)
        return {record: max(whole.get(record, ()), now.get(record, ()), key=len) for record in ids}

    async def of(self, records: Sequence[str] | None) -> Listing:
        listing: Listing = {}
        id_field, labels = self._requests.dictionary.id_field, self._requests.selection.labels
        shared: dict[Any, Any] = {}  # most records have the same rows, and one copy serves all
        try:
            lists = self._api.stream(self._requests.ids(records), JsonRowParser())
            async with aclosing(lists):
                async for rows in lists:
                    self.columns.update(rows[0], rows[-1])
                    if _add_bare_ids(listing, rows, id_field, labels=labels):
                        continue
                    for record, own in groupby(rows, lambda row: row.get(id_field, "")):
                        new = [place_of(row, labels=labels) for row in own]
                        places = (*listing.get(record, ()), *map(shared.setdefault, new, new))
                        # Not long ones: a record that is listed in bits would leave a copy of each.
                        listing[record] = (
                            shared.setdefault(places, places) if len(places) < 32 else places
                        )
        except (TooLargeError, RequestTimeoutError) as error:
            message = (
                f"{error} Even the list of record ids is too much for this server. Export in "
                f"parts, with records= (up to {self._requests.most_ids} ids a call), events= or "
                "date_begin= and date_end=, or have PHP's memory and time limits raised."
            )
            raise reworded(error, message) from None
        return listing
