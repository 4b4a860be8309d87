"""One batch of an export: fetched, checked against its ids, and mended."""

from collections.abc import Iterator, Sequence

import anyio

from redcap_async.bulk.progress import Meter
from redcap_async.dictionary.fields import Dictionary
from redcap_async.errors import (
    BadReplyError,
    ExportIncompleteError,
    RequestTimeoutError,
    ServerError,
    TooLargeError,
)
from redcap_async.exports.id_batches import Cutter
from redcap_async.exports.selection import Requests, Selection
from redcap_async.formats.base import ROW_KEYS, Row
from redcap_async.formats.json import JsonRowParser
from redcap_async.reports import ExportReport
from redcap_async.transport.api import Api, Call, refuse_empty
from redcap_async.transport.failures import is_about_size
from redcap_async.transport.reply import Reply, parse_pieces
from redcap_async.transport.retry import backoff, cause_of, logger

Found = dict[str, list[Row]]


class Fetcher:
    def __init__(
        self,
        api: Api,
        selection: Selection,
        dictionary: Dictionary,
        requests: Requests,
        cutter: Cutter,
        meter: Meter,
    ) -> None:
        self._api = api
        self._selection = selection
        self._dictionary = dictionary
        self._requests = requests
        self.cutter = cutter
        self._meter = meter
        self._id = "record" if selection.eav else dictionary.id_field

    async def fetch(self, ids: list[str], turn: anyio.Event) -> tuple[int, list[Row]]:
        """How many ids were dealt with, and their rows in the project's order."""
        found = await self._whole(ids, turn)
        if missing := [record for record in ids if record not in found]:
            found |= await self._recover(missing, turn)
        return len(ids), [row for record in ids for row in found.get(record, ())]

    async def _whole(self, ids: list[str], turn: anyio.Event) -> Found:
        if len(ids) <= self.cutter.most_records:
            try:
                return await self._confirmed(ids, turn)
            except (TooLargeError, RequestTimeoutError, ServerError, BadReplyError) as error:
                # With display_errors off, running out of memory is a bare 500 or a cut body.
                crashed = getattr(error, "status", 500) == 500 and error._transient
                if not is_about_size(error) and not (crashed and len(ids) > 1):
                    raise
                self._meter.retried()
                if len(ids) == 1:
                    logger.warning(
                        "Fetching 1 record by form, with no wait, after %s", cause_of(error)
                    )
                    return await self._by_form(ids[0])
                self.cutter.most_records = min(self.cutter.most_records, (len(ids) + 1) // 2)
                logger.warning(
                    "Splitting an export of %d records, with no wait, after %s",
                    len(ids),
                    cause_of(error),
                )
        half = (len(ids) + 1) // 2
        return await self._whole(ids[:half], turn) | await self._whole(ids[half:], turn)

    async def _confirmed(self, ids: list[str], turn: anyio.Event) -> Found:
        """A CSV that was cut cannot say so. Its last record counts only once that is ruled out."""
        found, last, suspect = await self._once(self._requests.data(ids), ids, turn)
        if not suspect or last not in found:
            return found
        for _ in range(self._api.channel.retry.attempts + 1):
            logger.info("Fetching 1 record again, with no wait: its CSV may be cut short")
            again, _, suspect = await self._once(self._requests.data([last]), [last], turn)
            rows = again.get(last)
            if rows is None:
                del found[last]
                return found
            if not suspect or rows == found[last]:
                return found | again
            found[last] = rows
        raise BadReplyError('The server\'s CSV keeps arriving cut short. Use wire="json".')

    async def _once(self, call: Call, ids: list[str], turn: anyio.Event) -> tuple[Found, str, bool]:
        """The rows by id, the last id, and whether that record may be cut short."""
        is_csv = self._selection.wire == "csv"

        async def read(reply: Reply) -> tuple[list[Row], bool]:
            if not is_csv:
                refuse_empty(reply)
            pieces = await reply.pieces()
            await turn.wait()
            rows = await parse_pieces(self._selection.parser(), pieces)
            if rows and self._id not in rows[0]:
                raise BadReplyError("The server's reply has no record id column.")
            return rows, reply.tail.endswith(b"\n")

        rows, ends_in_newline = await self._api.send(call, read)
        found: Found = {}
        for row in rows:
            found.setdefault(row.get(self._id, ""), []).append(row)
        last = rows[-1].get(self._id, "") if rows else ""
        found = {record: found[record] for record in ids if record in found}
        short = (
            len(found.get(last, ())) < self.cutter.row_counts.get(last, 0) or self._selection.eav
        )
        return found, last, is_csv and (short or not ends_in_newline or len(found) < len(ids))

    async def _recover(self, missing: list[str], turn: anyio.Event) -> Found:
        found: Found = {}
        policy = self._api.channel.retry
        failures, size = 0, len(missing)
        while failures < max(2, policy.attempts):
            wait = backoff(policy, failures) if failures else 0.0
            logger.warning("Fetching %d missing records again in %.1f s", len(missing), wait)
            self._meter.retried()
            await anyio.sleep(wait)
            for start in range(0, len(missing), size):
                found |= await self._whole(missing[start : start + size], turn)
            left = [record for record in missing if record not in found]
            if len(left) == len(missing):
                # The usual cause is size, so the pieces shrink; only single records can fail.
                failures, size = failures + (size == 1), max(1, size // 4)
                left = await self._still_owed(left)
            if not (missing := left):
                return found
            size = min(size, len(missing))
        raise ExportIncompleteError(
            f"The server lists {len(missing)} record(s) that it does not send, even when asked "
            "again; error.report.missing names them. Ask an administrator to check the record "
            "list cache and PHP's memory limit.",
            report=ExportReport(missing=missing),
        )

    async def _still_owed(self, ids: list[str]) -> list[str]:
        """Without those deleted since the listing, or changed so that they no longer match."""
        if not (listed := await self._listed(ids)).issuperset(ids):
            # A server that drops records may drop them from this answer too.
            listed |= await self._listed(None)
            owed = [record for record in ids if record in listed]
            if len(owed) < len(ids):
                logger.info("%d records were deleted during the export", len(ids) - len(owed))
            ids = owed
        if ids and self._selection.eav and not self._selection.is_whole_records:
            return await self._with_values(ids)
        return ids

    async def _with_values(self, ids: list[str]) -> list[str]:
        """In EAV, a record with no value in the chosen fields may have no row at all."""
        call = self._requests.data(
            ids, format="json", type="flat", rawOrLabel=None, exportBlankForGrayFormStatus=True
        )
        columns, id_field = self._dictionary.columns, self._dictionary.id_field
        empty: dict[str, bool] = {}
        for row in await self._api.rows(call):
            record = str(row.pop(id_field, ""))
            empty[record] = empty.get(record, True) and all(
                value == "" or (value == "0" and columns[name].kind == "checkbox")
                for name, value in row.items()
                if name in columns
            )
        return [record for record in ids if not empty.get(record)]

    async def _listed(self, ids: Sequence[str] | None) -> set[str]:
        listing = self._api.stream(self._requests.ids(ids), JsonRowParser())
        return {row.get(self._dictionary.id_field, "") async for rows in listing for row in rows}

    async def _by_form(self, record: str) -> Found:
        merged: dict[tuple[str, ...], Row] = {}
        keys = (*ROW_KEYS, "field_name", "value") if self._selection.eav else ROW_KEYS
        # The id column alone comes first: it has every row, in order.
        for part in [([], []), *self._parts()]:
            call = self._requests.data([record], part, format="json")
            try:
                rows = [r async for rows in self._api.stream(call, JsonRowParser()) for r in rows]
            except TooLargeError as error:
                raise TooLargeError(
                    f"{error} Even one form of one record is too much: export a few fields or "
                    "events at a time, or have PHP's memory limit raised.",
                    status=error.status,
                ) from None
            rows = [row for row in rows if row.get(self._id) == record]
            if not rows and not self._selection.eav:
                return {}  # dropped or deleted: part of a record must not pass for all of it
            for row in rows:
                merged.setdefault(tuple(row.get(key, "") for key in keys), {}).update(row)
        blank = {name: "" for row in merged.values() for name in row}
        return {record: [blank | row for row in merged.values()]} if merged else {}

    def _parts(self) -> Iterator[tuple[list[str], list[str]]]:
        for form in self._dictionary.forms:
            if self._selection.is_whole_records or form in self._requests.forms:
                yield [], [form]
            elif own := [f for f in self._requests.fields if self._dictionary.form_of(f) == form]:
                yield own, []
