"""An export by id: the listed records are fetched concurrently, and delivered in order."""

from collections.abc import AsyncGenerator, AsyncIterator, Collection, Iterable
from contextlib import aclosing, asynccontextmanager

import anyio

from redcap_async.bulk.progress import Meter
from redcap_async.bulk.scheduler import in_order
from redcap_async.errors import BadReplyError
from redcap_async.exports.account import Account, Changes
from redcap_async.exports.export import Delivery
from redcap_async.exports.fetcher import Fetched, Fetcher
from redcap_async.exports.id_batches import Cutter
from redcap_async.exports.id_listing import Lister, Listing
from redcap_async.exports.requests import Requests
from redcap_async.transport.api import Api

_MOST_LISTINGS = 5
# For fewer, CSV saves less time than the request for its JSON sample takes.
_FEWEST_CELLS_AS_CSV = 100_000


class Batched:
    """Owns an export's id list. A reading ends only when every listed record is accounted for."""

    def __init__(self, api: Api, requests: Requests, lister: Lister, listing: Listing) -> None:
        self.listing = listing
        self.changes = Changes()
        self.sample: str | None = None
        self._api = api
        self._requests = requests
        self._lister = lister
        self._cutter = self._cut(listing)

    @property
    def key_columns(self) -> Collection[str]:
        return self._lister.columns

    @property
    def is_large(self) -> bool:
        return self._cutter.is_large

    def only(self, requests: Requests) -> "Batched":
        lister = Lister(self._api, requests)
        lister.columns = self._lister.columns
        ids = set(requests.selection.records or ())
        listing = {record: rows for record, rows in self.listing.items() if record in ids}
        return Batched(self._api, requests, lister, listing)

    def few_records(self) -> list[str]:
        return [self.sample or next(iter(self.listing))]

    @asynccontextmanager
    async def deliveries(
        self, meter: Meter, *, prefer_tables: bool
    ) -> AsyncIterator[AsyncIterator[Delivery]]:
        meter.total = len(self.listing)
        account = Account(self.listing, self._requests)
        self.changes = account.changes
        selection, cutter = self._requests.selection, self._cutter
        is_worth_csv = cutter.cells > _FEWEST_CELLS_AS_CSV or selection.wire == "csv"
        fetcher = Fetcher(
            self._api,
            self._requests,
            self._lister,
            account,
            cutter.limit,
            prefer_tables=prefer_tables and is_worth_csv,
        )
        jobs: Iterable[list[str]] = cutter
        fetch = fetcher.fetch
        if cutter.is_small and selection.records is None:
            jobs, fetch = [list(self.listing)], fetcher.fetch_all
        ahead = 2 * self._api.channel.slots.limit
        async with (
            in_order(jobs, fetch, ahead=ahead) as batches,
            aclosing(self._accounted(batches, fetcher, account, meter)) as deliveries,
        ):
            yield deliveries

    async def _accounted(
        self, batches: AsyncIterator[Fetched], fetcher: Fetcher, account: Account, meter: Meter
    ) -> AsyncGenerator[Delivery, None]:
        async for fetched in batches:
            yield await self._deliver(fetched, account)
            del fetched  # Otherwise it would stay in memory while the next batch is parsed.
        # A record that lost its id or some rows may have been renamed, so the project is listed
        # again until a round passes in which none does.
        explained, at_once = 0, anyio.Event()
        at_once.set()
        for _ in range(_MOST_LISTINGS):
            if account.changes.shrunk == explained:
                break
            explained = account.changes.shrunk
            new = account.newly_listed(self._lister.wanted(await self._lister.first()))
            meter.total = len(self.listing) + account.changes.added
            for ids in self._cut(new):
                yield await self._deliver(await fetcher.fetch(ids, at_once), account)
        if account.changes.shrunk != explained:
            raise BadReplyError("Records keep being renamed. Export when the project is at rest.")
        account.close()

    async def _deliver(self, fetched: Fetched, account: Account) -> Delivery:
        await account.deliver(fetched.ids, fetched.page)
        arrived = fetched.page.column(self._requests.id_column)
        self.sample = arrived[0] if arrived else self.sample
        return Delivery(fetched.page, records=len(set(arrived)), settled=len(fetched.ids))

    def _cut(self, listing: Listing) -> Cutter:
        requests = self._requests
        return Cutter(
            listing,
            width=len(requests.columns) * (2 if requests.selection.eav else 1),
            workers=self._api.channel.slots.limit,
            most_ids=requests.most_to_name(listing),
            batch_size=requests.selection.batch_size,
        )
