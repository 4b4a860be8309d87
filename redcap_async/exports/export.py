"""A batched export: list the ids, fetch them concurrently, deliver in order."""

import copy
import re
from collections.abc import AsyncGenerator, AsyncIterator, Collection, Sequence
from contextlib import aclosing, asynccontextmanager
from dataclasses import replace
from itertools import pairwise
from typing import Any

import anyio

from redcap_async.bulk.progress import Meter
from redcap_async.bulk.scheduler import in_order
from redcap_async.dictionary.fields import Dictionary
from redcap_async.errors import ApiError, BadReplyError, warn
from redcap_async.exports.account import Account, Found, absent_columns, warn_of_columns
from redcap_async.exports.column_alignment import Columns
from redcap_async.exports.fetcher import Fetcher
from redcap_async.exports.id_batches import Cutter
from redcap_async.exports.id_listing import Lister, Listing
from redcap_async.exports.label_headers import fetch_labels
from redcap_async.exports.requests import Requests
from redcap_async.exports.selection import Selection
from redcap_async.exports.single import fetch_unbatched
from redcap_async.exports.unknown_names import check_events
from redcap_async.formats.base import Row
from redcap_async.formats.json import JsonRowParser
from redcap_async.formats.key_columns import DAG, EVENT, INSTANCE, INSTRUMENT, ROW_KEYS
from redcap_async.session.design_memory import Recall
from redcap_async.session.design_reading import read_dictionary, read_fields, setting
from redcap_async.session.merging import MOST_RECORDS
from redcap_async.transport import telemetry
from redcap_async.transport.api import Api, reading
from redcap_async.transport.log_lines import logger

_HASH = re.compile(r"[0-9a-f]{32}")
_MOST_LISTINGS = 5
# A list of rows, or the same as an Arrow table of text.
Batch = list[Row] | Any
# How many ids were dealt with, and their rows.
_Delivery = tuple[int, Batch]


class Export:
    """Made by `plan`. It can be read more than once."""

    def __init__(
        self, api: Api, selection: Selection, dictionary: Dictionary, meter: Meter
    ) -> None:
        self.api = api
        self.selection = selection
        self.dictionary = dictionary
        self.records = 0
        self.rows = 0
        self.columns = Columns([])
        self._meter = meter
        self._requests = Requests(selection, dictionary)
        self._lister = Lister(api, self._requests)
        self._id = self._requests.id_column
        self._listing: Listing = {}
        self._cutter: Cutter | None = None
        self._sample: str | None = None
        """A record that has arrived, and can be asked for by its id."""
        self._columns_checked = selection.is_whole_records
        self._labels: dict[str, str] = {}
        self._is_inner = False

    @classmethod
    async def plan(
        cls, api: Api, selection: Selection, recall: Recall, *, typed: bool = False
    ) -> "Export":
        meter = Meter(selection.progress)
        is_few = 0 < len(selection.records or ()) <= MOST_RECORDS and not api.bulk
        api = meter.watch(api, bulk=not is_few)
        dictionary = await (read_dictionary if typed else read_fields)(recall.afresh(api))
        export = cls(api, selection, dictionary, meter)
        if not selection.is_empty:
            await export._list()
        return export

    @classmethod
    async def unwatched(cls, api: Api, selection: Selection, dictionary: Dictionary) -> "Export":
        """For the library's own use, which deals with withheld columns and renames itself."""
        export = cls(api, selection, dictionary, Meter(selection.progress))
        export._columns_checked = export._is_inner = True
        if not selection.is_empty:
            await export._list()
        return export

    def only(self, ids: Collection[str]) -> "Export":
        """Of some of its listed records, with no new listing."""
        part = copy.copy(self)
        part.selection = replace(self.selection, records=list(ids))
        part._requests = Requests(part.selection, self.dictionary)
        part._lister = Lister(self.api, part._requests)
        part._lister.columns = self._lister.columns
        part._listing = {record: rows for record, rows in self._listing.items() if record in ids}
        part._cutter = part._cut(part._listing)
        return part

    async def withheld(self) -> list[str]:
        """The fields that were asked for and that this token may not see. Ask after reading."""
        arrived = (
            await self._flat_columns()
            if self.selection.eav and self._listing
            else self.columns.names
        )
        return absent_columns(self._requests, arrived) if arrived else []

    @property
    def listing(self) -> Listing | None:
        """None where the ids are hashed or withheld."""
        return self._listing if self._cutter or not self._listing else None

    @property
    def is_large(self) -> bool:
        return bool(self._cutter and self._cutter.is_large)

    @asynccontextmanager
    async def batches(self, *, as_columns: bool = False) -> AsyncIterator[AsyncIterator[Batch]]:
        """None is empty. A second reading starts with all the columns of the first.

        With `as_columns`, those that arrive as sound CSV are tables. All others are lists of rows.
        """
        as_columns = as_columns and self.selection.wire != "json" and not self.selection.eav
        self.records = self.rows = self._meter.done = 0
        leading = [self._id, *(key for key in ROW_KEYS if key in self._lister.columns)]
        self.columns = Columns(leading, self._requests.is_surplus, self.columns.names)
        self._meter.total = len(self._listing) if self._cutter else None
        self._meter.show()
        if not self._cutter:
            async with (
                aclosing(self._unbatched()) as whole,
                aclosing(self._deliver(whole)) as batches,
            ):
                yield batches
            return
        account = Account(self._listing, self._requests)
        fetcher = Fetcher(
            self.api,
            self._requests,
            self._lister,
            account,
            self._cutter.limit,
            self._meter,
            as_columns=as_columns,
        )
        ahead = 2 * self.api.channel.slots.limit
        async with (
            in_order(self._cutter, fetcher.fetch, ahead=ahead) as fetched,
            aclosing(self._accounted(fetched, fetcher, account)) as accounted,
            aclosing(self._deliver(accounted)) as batches,
        ):
            yield batches

    async def expected_columns(self) -> list[str]:
        """For an export with no rows, where REDCap sends no header."""
        selection = self.selection
        info = await self.api.one(reading("project"))
        keys = [EVENT] * bool(setting(info, "is_longitudinal"))
        keys += [INSTRUMENT, INSTANCE] * bool(setting(info, "has_repeating_instruments_or_events"))
        if selection.eav:
            return ["record", *keys, "field_name", "value"]
        keys += [DAG] * bool(selection.flags["exportDataAccessGroups"])
        keys += [name for name in self._requests.added if name not in (*ROW_KEYS, *keys)]
        columns = map(self.dictionary.columns.__getitem__, self._requests.columns[1:])
        combined = selection.flags["combineCheckboxOptions"]
        return [self._id, *keys, *dict.fromkeys(c.field if combined else c.name for c in columns)]

    async def headers(self, columns: Sequence[str]) -> Sequence[str]:
        """What the columns are called: their names, or their labels if those were asked for."""
        if not self.selection.label_headers:
            return columns
        self._labels = self._labels or await fetch_labels(self.api, self._requests, self._sample)
        return [self._labels.get(name, name) for name in columns]

    async def _list(self) -> None:
        try:
            listing = self._listing = await self._lister.first()
        except ApiError as error:
            if type(error) is ApiError:
                await check_events(self.api, self.selection.events)
            raise
        if not listing:
            await check_events(self.api, self.selection.events)
        # An empty list can also mean that this token may not see the id column.
        if not listing or "" in listing:
            return
        first = next(iter(listing))
        if all(map(_HASH.fullmatch, listing)) and first not in await self._lister.of([first]):
            logger.info("Ids are hashed for this token, so the export is not batched")
            return
        self._listing = self._lister.wanted(listing)
        self.api.standing.sees_ids = True
        self._cutter = self._cut(self._listing)

    def _cut(self, listing: Listing) -> Cutter:
        return Cutter(
            listing,
            width=len(self._requests.columns) * (2 if self.selection.eav else 1),
            workers=self.api.channel.slots.limit,
            most_ids=self._requests.most_ids,
            batch_size=self.selection.batch_size,
            shared=self.api.lane is not None,
        )

    async def _accounted(
        self,
        fetched: AsyncIterator[tuple[list[str], Found | Any]],
        fetcher: Fetcher,
        account: Account,
    ) -> AsyncGenerator[_Delivery, None]:
        async for ids, found in fetched:
            yield len(ids), account.deliver(ids, found)
            del found  # or it would stay in memory while the next batch is parsed
        # A record that lost its id or some rows may have been renamed.
        seen, added, turn = 0, 0, anyio.Event()
        turn.set()
        for _ in range(_MOST_LISTINGS):
            if seen == (seen := account.shrunk):
                break
            new = account.newly_listed(self._lister.wanted(await self._lister.first()))
            added += len(new)
            self._meter.total = len(self._listing) + added
            for ids in self._cut(new):
                yield len(ids), account.deliver(*await fetcher.fetch(ids, turn))
        if seen != account.shrunk:
            raise BadReplyError("Records keep being renamed. Export when the project is at rest.")
        account.close()
        if not self._is_inner:
            self._warn_of_renames(account, added)

    def _warn_of_renames(self, account: Account, added: int) -> None:
        if added:
            warn(
                f"During the export, {account.shrunk} record(s) were renamed or deleted, wholly or "
                f"in part. The {added} newly listed come at the end, and one of those may repeat "
                "an earlier record under a new id."
            )
        elif account.gone and self.selection.records is not None:
            warn(
                f"{len(account.gone)} of the records asked for were renamed or deleted during the "
                "export, or no longer match it, and are left out."
            )
        elif account.gone:
            logger.info("%d records were deleted during the export", len(account.gone))

    async def _unbatched(self) -> AsyncGenerator[_Delivery, None]:
        if self.selection.is_empty:
            return
        last: str | None = None
        lists = fetch_unbatched(self.api, self._requests, self._lister, self._listing)
        async with aclosing(lists):
            async for rows in lists:
                ids = [last, *(row.get(self._id, "") for row in rows)]
                last = ids[-1]
                yield sum(a != b for a, b in pairwise(ids)), rows

    async def _deliver(self, fetched: AsyncIterator[_Delivery]) -> AsyncGenerator[Batch, None]:
        async for count, rows in fetched:
            is_table = not isinstance(rows, list)
            self.records += count if is_table or not self._cutter else self._records_in(rows)
            self.rows += len(rows)
            self._meter.done += count
            self._meter.show()
            if len(rows):
                self._sample = self._first_id(rows) if self._cutter else None
                rows = self.columns.align_table(rows) if is_table else self.columns.align(rows)
                if not self.selection.eav:
                    self._check_columns(self.columns.names)
                yield rows
            del rows
        if self.selection.eav and self._listing and not self._columns_checked:
            self._check_columns(await self._flat_columns())
        if not self._is_inner:
            telemetry.count_records("export", self.records, self.rows)

    def _records_in(self, rows: list[Row]) -> int:
        return len({row[self._id] for row in rows})

    def _first_id(self, rows: Batch) -> str:
        return rows[0][self._id] if isinstance(rows, list) else str(rows[self._id][0].as_py())

    def _check_columns(self, arrived: Sequence[str]) -> None:
        if arrived and not self._columns_checked:
            self._columns_checked = True
            warn_of_columns(absent_columns(self._requests, arrived))

    async def _flat_columns(self) -> list[str]:
        """In EAV, a withheld field looks like an empty one. A flat row tells them apart."""
        if self._cutter:
            records: list[str] | None = [self._sample or next(iter(self._listing))]
        else:
            records = (self.selection.records or [])[: self._requests.most_ids] or None
        call = self._requests.data(records, type="flat")
        async with aclosing(self.api.stream(call, JsonRowParser())) as lists:
            async for rows in lists:
                return [*rows[0], *self._lister.columns]
        return []
