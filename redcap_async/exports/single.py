"""An export whose ids cannot be asked for, because they are hashed or withheld."""

from collections import Counter
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Collection
from contextlib import aclosing, asynccontextmanager
from functools import partial
from itertools import pairwise
from typing import IO, NamedTuple

from redcap_async.bulk.progress import Meter
from redcap_async.errors import InputError, warn
from redcap_async.exports.account import Changes, incomplete
from redcap_async.exports.export import Delivery
from redcap_async.exports.id_listing import Lister, Listing
from redcap_async.exports.requests import Requests
from redcap_async.files.pages import RowPage
from redcap_async.formats.base import Row
from redcap_async.formats.json import JsonRowParser
from redcap_async.formats.key_columns import record_key
from redcap_async.transport.api import Api
from redcap_async.transport.retry import Resend, resending
from redcap_async.transport.spooling import parse_spool, spool


class _Try(NamedTuple):
    """What one attempt at a request starts from."""

    listing: Listing | None
    """What the reply must have. None means that it must be listed first."""
    failures: int = 0
    arrived_before: Counter[str] | None = None


class Single:
    """Fetches everything in one request, or named records in as few as can name them.

    A reply waits in a file, and none of it is delivered until it has been held against the list.
    """

    is_large = False
    sample = None

    def __init__(self, api: Api, requests: Requests, lister: Lister, listed: Listing) -> None:
        """`listed` is by hashed id, or has one blank id, or is empty."""
        self.changes = Changes()
        self._api = api
        self._requests = requests
        self._lister = lister
        self._listed = listed

    @property
    def listing(self) -> Listing | None:
        return None if self._listed else {}

    @property
    def key_columns(self) -> Collection[str]:
        return self._lister.columns

    def only(self, requests: Requests) -> "Single":
        assert not self._listed, "hashed ids cannot be named"
        return self

    def few_records(self) -> list[str] | None:
        return (self._requests.selection.records or [])[: self._requests.most_ids] or None

    @asynccontextmanager
    async def deliveries(
        self, meter: Meter, *, prefer_tables: bool
    ) -> AsyncIterator[AsyncIterator[Delivery]]:
        meter.total = None
        async with aclosing(self._deliveries()) as deliveries:
            yield deliveries

    async def _deliveries(self) -> AsyncGenerator[Delivery, None]:
        if self._requests.selection.is_empty:
            return
        last: str | None = None
        async with aclosing(self._lists()) as lists:
            async for rows in lists:
                page = RowPage(rows)
                ids = [last, *page.column(self._requests.id_column)]
                last = ids[-1]
                records = sum(one != following for one, following in pairwise(ids))
                yield Delivery(page, records, settled=records)

    async def _lists(self) -> AsyncGenerator[list[Row], None]:
        id_column, has_warned = self._requests.id_column, False
        parts, keep = self._parts()
        for part in parts:
            # The first list was of just these records only if they fit one request.
            is_listed = part is None or (len(parts) == 1 and not self._requests.selection.dates)
            with spool() as file:
                first = _Try(self._listed if is_listed else None)
                await resending(partial(self._attempt, part, file), first)
                async for rows in parse_spool(JsonRowParser(), file):
                    if id_column not in rows[0] and keep:
                        raise InputError(
                            "This token may not see record ids, and REDCap gives wrong results "
                            "for dates together with records. Leave out one of the two."
                        )
                    if id_column not in rows[0] and not has_warned:
                        warn("This token's export rights withhold the record id column.")
                        has_warned = True
                    yield [row for row in rows if keep(row[id_column])] if keep else rows

    def _parts(self) -> tuple[list[list[str] | None], Callable[[str], bool] | None]:
        """Return the `records` of each request, and any test of the ids to keep from the replies.

        Dates and records are never sent together, so one of the two is applied here.
        """
        selection, most = self._requests.selection, self._requests.most_ids
        if not (wanted := selection.records):
            return [None], None
        is_hashed = bool(self._listed) and "" not in self._listed
        if selection.dates and not is_hashed:
            keys = set(map(record_key, wanted))
            return [None], lambda record: record_key(record) in keys
        parts: list[list[str] | None] = [wanted[i : i + most] for i in range(0, len(wanted), most)]
        return parts, self._listed.__contains__ if selection.dates else None

    async def _attempt(
        self, records: list[str] | None, file: IO[bytes], now: _Try
    ) -> Resend[_Try] | None:
        """Fetch into `file`, and return None if that has what the server lists."""
        api, requests = self._api, self._requests
        listing = await self._lister.of(records) if now.listing is None else now.listing
        await api.spooled(requests.data(records), file)
        if not listing:
            return None
        arrived: Counter[str] = Counter()
        async for rows in parse_spool(JsonRowParser(), file):
            arrived.update(row.get(requests.id_column, "") for row in rows)
        eav = requests.selection.eav
        short = [r for r, rows in listing.items() if arrived[r] < (1 if eav else len(rows))]
        if not short:
            return None
        if arrived == now.arrived_before and self._may_be_all(listing, arrived, short):
            warn(
                "The server twice sent fewer rows than it lists. They may hold none of the chosen "
                "columns, or the export may be too big for one request, which is all that this "
                "token allows. To be sure, export a few forms or events at a time."
            )
            return None
        verdict = api.short_reply(incomplete(short), failures=now.failures + 1)
        # A difference counts only once it has been seen twice.
        if now.failures + 1 >= max(2, api.channel.retry.attempts):
            raise verdict.error
        api.note_resend("Retrying an export", verdict, verdict.wait)
        return Resend(_Try(None, now.failures + 1, arrived), verdict.wait)

    def _may_be_all(self, listing: Listing, arrived: Counter[str], short: list[str]) -> bool:
        """Such a token sees only some columns, and rows that have none of them may be left out."""
        selection = self._requests.selection
        if not selection.is_whole_records and (selection.eav or "" in listing):
            return True
        return "" not in short and all(map(arrived.get, short))
