"""A batched export: list the ids, fetch them concurrently, deliver in order."""

import re
from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from contextlib import aclosing, asynccontextmanager
from itertools import pairwise

from redcap_async.bulk.progress import Meter
from redcap_async.bulk.scheduler import in_order
from redcap_async.dictionary.fields import Dictionary
from redcap_async.errors import RequestTimeoutError, TooLargeError, warn
from redcap_async.exports.batch_fetching import Fetcher
from redcap_async.exports.column_alignment import Columns
from redcap_async.exports.id_batches import Cutter
from redcap_async.exports.selection import Requests, Selection
from redcap_async.formats.base import DAG, EVENT, INSTANCE, INSTRUMENT, ROW_KEYS, Row
from redcap_async.formats.csv import CsvParser
from redcap_async.formats.json import JsonRowParser
from redcap_async.transport.api import Api, reading
from redcap_async.transport.retry import logger

_HASH = re.compile(r"[0-9a-f]{32}")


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
        self._id = "record" if selection.eav else dictionary.id_field
        self._keys: set[str] = set()
        self._first_id: str | None = None
        self._labels: dict[str, str] = {}
        self._fetcher: Fetcher | None = None

    @classmethod
    async def plan(
        cls, api: Api, selection: Selection, dictionary: Dictionary | None = None
    ) -> "Export":
        meter = Meter(selection.progress)
        api = meter.watch(api)
        dictionary = dictionary or Dictionary(await api.rows(reading("metadata")))
        export = cls(api, selection, dictionary, meter)
        if not selection.is_empty:
            await export._list()
        return export

    @property
    def is_large(self) -> bool:
        return bool(self._fetcher and self._fetcher.cutter.is_large)

    @asynccontextmanager
    async def batches(self) -> AsyncIterator[AsyncIterator[list[Row]]]:
        """Lists of rows, none empty. A second reading starts with all the columns of the first."""
        self.records = self.rows = self._meter.done = 0
        leading = [self._id, *(key for key in ROW_KEYS if key in self._keys)]
        self.columns = Columns(leading, self.columns.names)
        self._meter.show()
        if self._fetcher:
            ahead = 2 * self.api.channel.slots.limit
            async with (
                in_order(self._fetcher.cutter, self._fetcher.fetch, ahead=ahead) as fetched,
                aclosing(self._deliver(fetched)) as batches,
            ):
                yield batches
        else:
            async with (
                aclosing(self._unbatched()) as whole,
                aclosing(self._deliver(whole)) as batches,
            ):
                yield batches

    async def expected_columns(self) -> list[str]:
        """For an export with no rows, where REDCap sends no header."""
        selection = self.selection
        info = await self.api.one(reading("project"))
        keys = [EVENT] * (str(info.get("is_longitudinal")) == "1")
        keys += [INSTRUMENT, INSTANCE] * (
            str(info.get("has_repeating_instruments_or_events")) == "1"
        )
        if selection.eav:
            return ["record", *keys, "field_name", "value"]
        keys += [DAG] * bool(selection.flags["exportDataAccessGroups"])
        return [self._id, *keys, *self._requests.columns[1:]]

    async def headers(self, columns: Sequence[str]) -> Sequence[str]:
        """What the columns are called: their names, or their labels if those were asked for."""
        if not self.selection.label_headers:
            return columns
        if not self._labels:
            self._labels = {name: c.label or name for name, c in self.dictionary.columns.items()}
            self._labels |= await self._server_labels()
        return [self._labels.get(name, name) for name in columns]

    async def _server_labels(self) -> dict[str, str]:
        """Batches need raw headers to be checked, so the labels come from one record apart."""
        if self._first_id is None:
            return {}
        parsers = {"raw": CsvParser(","), "label": CsvParser(",")}
        for kind, parser in parsers.items():
            call = self._requests.data(
                [self._first_id], format="csv", csvDelimiter=",", rawOrLabelHeaders=kind
            )
            async for _ in self.api.stream(call, parser):
                pass
        raw, labels = parsers["raw"].header, parsers["label"].header
        return dict(zip(raw, labels, strict=True)) if len(raw) == len(labels) else {}

    async def _list(self) -> None:
        wanted = self.selection.records
        fits = wanted is not None and len(wanted) <= self._requests.most_ids
        counts = await self._row_counts(wanted if fits else None)
        # An empty list can also mean that this token may not see the id column.
        if not counts or "" in counts:
            return
        first = next(iter(counts))
        if all(map(_HASH.fullmatch, counts)) and first not in await self._row_counts([first]):
            logger.info("Ids are hashed for this token, so the export is not batched")
            return
        if wanted is not None:
            lowered = {record.lower() for record in wanted}
            unlisted = lowered - {record.lower() for record in counts}
            # Most likely there are no such records, but the server may have dropped them.
            if (
                fits
                and unlisted
                and await self._row_counts([r for r in wanted if r.lower() in unlisted])
            ):
                counts = await self._row_counts(None)
            counts = {record: rows for record, rows in counts.items() if record.lower() in lowered}
        self._first_id = next(iter(counts), None)
        self._meter.total = len(counts)
        cutter = Cutter(
            counts,
            width=len(self._requests.columns) * (2 if self.selection.eav else 1),
            workers=self.api.channel.slots.limit,
            most_ids=self._requests.most_ids,
            batch_size=self.selection.batch_size,
            shared=self.api.lane is not None,
        )
        self._fetcher = Fetcher(
            self.api, self.selection, self.dictionary, self._requests, cutter, self._meter
        )

    async def _row_counts(self, records: Sequence[str] | None) -> dict[str, int]:
        counts: dict[str, int] = {}
        try:
            async for rows in self.api.stream(self._requests.ids(records), JsonRowParser()):
                self._keys.update(rows[0], rows[-1])
                for row in rows:
                    record = row.get(self.dictionary.id_field, "")
                    counts[record] = counts.get(record, 0) + 1
        except (TooLargeError, RequestTimeoutError) as error:
            error.args = (
                f"{error} Even the list of record ids is too much for this server. Export in "
                f"parts, with records= (up to {self._requests.most_ids} ids a call), events= or "
                "date_begin= and date_end=, or have PHP's memory and time limits raised.",
            )
            raise
        return counts

    async def _unbatched(self) -> AsyncGenerator[tuple[int, list[Row]], None]:
        if self.selection.is_empty:
            return
        wanted, most = self.selection.records, self._requests.most_ids
        parts = [wanted[i : i + most] for i in range(0, len(wanted), most)] if wanted else [None]
        last: str | None = None
        for part in parts:
            # JSON whatever the wire: there is no id list to show that a CSV is whole.
            call = self._requests.data(part, format="json", csvDelimiter=None)
            async with aclosing(self.api.stream(call, JsonRowParser())) as stream:
                async for rows in stream:
                    if last is None and self._id not in rows[0]:
                        warn("This token's export rights withhold the record id column.")
                    ids = [last, *(row.get(self._id, "") for row in rows)]
                    last = ids[-1]
                    yield sum(a != b for a, b in pairwise(ids)), rows

    async def _deliver(
        self, fetched: AsyncIterator[tuple[int, list[Row]]]
    ) -> AsyncGenerator[list[Row], None]:
        async for count, rows in fetched:
            self.records += len({row[self._id] for row in rows}) if self._fetcher else count
            self.rows += len(rows)
            self._meter.done += count
            self._meter.show()
            if rows:
                yield self.columns.align(rows)
            del rows  # or it would stay in memory while the next batch is parsed
