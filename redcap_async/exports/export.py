"""A planned export, read as pages that all have the same columns."""

from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Collection, Sequence
from contextlib import AbstractAsyncContextManager, aclosing, asynccontextmanager
from dataclasses import replace
from typing import NamedTuple, Protocol, TypeVar

from redcap_async.bulk.progress import Meter
from redcap_async.errors import BadReplyError
from redcap_async.exports.account import Changes, absent_columns, warn_of_changes, warn_of_columns
from redcap_async.exports.column_alignment import Columns
from redcap_async.exports.id_listing import Listing
from redcap_async.exports.label_headers import fetch_labels
from redcap_async.exports.requests import Requests
from redcap_async.files.pages import Page
from redcap_async.formats.json import JsonRowParser
from redcap_async.formats.key_columns import DAG, ROW_KEYS
from redcap_async.session.design_reading import row_keys_of
from redcap_async.transport import telemetry
from redcap_async.transport.api import Api, reading
from redcap_async.transport.log_lines import logger

_MOST_STARTS = 5


class Delivery(NamedTuple):
    """A page that has passed the account."""

    page: Page
    records: int
    """How many records begin in it."""
    settled: int
    """How many listed ids it deals with. Those of deleted records count too."""


class Fetching(Protocol):
    """How an export's rows are fetched: `Batched` where ids can be asked for, or else `Single`."""

    @property
    def listing(self) -> Listing | None:
        """The records to export. It is None where the ids are hashed or withheld."""

    @property
    def key_columns(self) -> Collection[str]:
        """The columns that the id list had."""

    @property
    def is_large(self) -> bool:
        """Whether it takes more than one round of requests."""

    @property
    def changes(self) -> Changes:
        """What happened to the project's records during the latest reading."""

    @property
    def sample(self) -> str | None:
        """A record that has arrived, and that can be asked for by its id."""

    def deliveries(
        self, meter: Meter, *, prefer_tables: bool
    ) -> AbstractAsyncContextManager[AsyncIterator[Delivery]]:
        """Fetch everything, in the project's order. It sets the meter's total, if it knows it."""

    def only(self, requests: Requests) -> "Fetching":
        """Return one for just the records that these requests name, with no new listing."""

    def few_records(self) -> list[str] | None:
        """Return the narrowest `records` that is sure to bring a row, if there are any rows."""


class Export:
    """Owns one export's columns and counts. It can be read more than once.

    No page is empty, and each has exactly the columns that `columns` has when it is given out.
    Columns are only ever added, and a second reading starts with all those of the first.
    """

    def __init__(self, api: Api, requests: Requests, fetching: Fetching, meter: Meter) -> None:
        self.selection = requests.selection
        self.dictionary = requests.dictionary
        self.records = 0
        self.rows = 0
        self._api = api
        self._requests = requests
        self._fetching = fetching
        self._meter = meter
        self._columns = Columns([])
        self._labels: dict[str, str] = {}

    @property
    def columns(self) -> list[str]:
        return self._columns.names

    @property
    def listing(self) -> Listing | None:
        """It is None where the ids are hashed or withheld."""
        return self._fetching.listing

    @property
    def is_large(self) -> bool:
        return self._fetching.is_large

    @property
    def changes(self) -> Changes:
        return self._fetching.changes

    def only(self, ids: Collection[str]) -> "Export":
        """Return an export of some of its listed records."""
        requests = Requests(replace(self.selection, records=list(ids)), self.dictionary)
        return Export(self._api, requests, self._fetching.only(requests), self._meter)

    @asynccontextmanager
    async def pages(self, *, prefer_tables: bool = False) -> AsyncIterator[AsyncIterator[Page]]:
        """With `prefer_tables`, pages that can be trusted as CSV come as Arrow columns."""
        selection, meter = self.selection, self._meter
        prefer_tables = prefer_tables and selection.wire != "json" and not selection.eav
        self.records = self.rows = meter.done = 0
        keys = [key for key in ROW_KEYS if key in self._fetching.key_columns]
        leading = [self._requests.id_column, *keys]
        self._columns = Columns(leading, self._requests.is_surplus, self.columns)
        async with (
            self._fetching.deliveries(meter, prefer_tables=prefer_tables) as deliveries,
            aclosing(self._aligned(deliveries)) as pages,
        ):
            meter.show()
            yield pages

    def align(self, page: Page) -> Page:
        """Give rows of earlier pages the columns that later pages brought."""
        return self._columns.align(page)

    async def withheld(self) -> list[str]:
        """Return the fields that were asked for and that this token may not see. Read it first."""
        arrived = self.columns
        if self.selection.eav and self.listing != {}:
            arrived = await self._flat_columns()
        return absent_columns(self._requests, arrived) if arrived else []

    async def expected_columns(self) -> list[str]:
        """Return the columns of an export with no rows, for which REDCap sends no header."""
        selection, requests = self.selection, self._requests
        keys = row_keys_of(await self._api.one(reading("project")))
        if selection.eav:
            return ["record", *keys, "field_name", "value"]
        if selection.flags["exportDataAccessGroups"]:
            keys.append(DAG)
        keys += [name for name in requests.added if name not in (*ROW_KEYS, *keys)]
        columns = [self.dictionary.columns[name] for name in requests.columns[1:]]
        is_combined = selection.flags["combineCheckboxOptions"]
        names = dict.fromkeys(column.field if is_combined else column.name for column in columns)
        return [requests.id_column, *keys, *names]

    async def headers(self, columns: Sequence[str]) -> Sequence[str]:
        """Return what the columns are called: their names, or their labels if asked for."""
        if not self.selection.label_headers:
            return columns
        if not self._labels:
            self._labels = await fetch_labels(self._api, self._requests, self._fetching.sample)
        return [self._labels.get(name, name) for name in columns]

    async def _aligned(self, deliveries: AsyncIterator[Delivery]) -> AsyncGenerator[Page, None]:
        async for page, records, settled in deliveries:
            self.records += records
            self.rows += len(page)
            self._meter.done += settled
            self._meter.show()
            if len(page):
                yield self.align(page)
            del page  # Otherwise it would stay in memory while the next is parsed.

    async def _flat_columns(self) -> list[str]:
        """In EAV, a withheld field looks like an empty one. A flat row tells them apart."""
        call = self._requests.data(self._fetching.few_records(), type="flat")
        async with aclosing(self._api.stream(call, JsonRowParser())) as lists:
            async for rows in lists:
                return [*rows[0], *self._fetching.key_columns]
        return []


class UsersExport(Export):
    """An export that a user asked for. It warns of withheld columns and of renamed records."""

    _has_checked_columns = False

    async def _aligned(self, deliveries: AsyncIterator[Delivery]) -> AsyncGenerator[Page, None]:
        async with aclosing(super()._aligned(deliveries)) as pages:
            async for page in pages:
                if not self.selection.eav:  # A stream's reader may never get to the end.
                    await self._check_columns()
                yield page
                del page
        warn_of_changes(self._fetching.changes, were_named=self.selection.records is not None)
        if self.selection.eav and self.listing != {}:
            await self._check_columns()
        telemetry.count_records("export", self.records, self.rows)

    async def _check_columns(self) -> None:
        if not self._has_checked_columns and not self.selection.is_whole_records:
            self._has_checked_columns = True
            warn_of_columns(await self.withheld())


class PageWriter(Protocol):
    """Takes pages that all have the columns for which it was made."""

    async def write(self, page: Page) -> None: ...


Writer = TypeVar("Writer", bound=PageWriter)


async def drain(
    export: Export, begin: Callable[[list[str]], Awaitable[Writer]], *, prefer_tables: bool
) -> Writer:
    """Write a whole export to what `begin` makes for its columns, and return that.

    If a later page brings a new column, all starts again, so `begin` must discard what was written.
    """
    for _ in range(_MOST_STARTS):
        writer, columns = None, None
        async with export.pages(prefer_tables=prefer_tables) as pages:
            async for page in pages:
                if writer is None:
                    columns = export.columns
                    writer = await begin(columns)
                if export.columns != columns:
                    break
                await writer.write(page)
                del page
            else:
                return writer or await begin(export.columns or await export.expected_columns())
        logger.warning("Starting the export again, with no wait: new columns appeared")
    raise BadReplyError("The project's columns keep changing. Try when its design is at rest.")
