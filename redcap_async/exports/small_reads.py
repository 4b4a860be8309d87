"""A read of a few named records: one request, perhaps shared with other callers, and no id list."""

from collections.abc import Sequence
from dataclasses import replace

import anyio

from redcap_async.bulk.progress import Meter
from redcap_async.errors import ApiError, InputError
from redcap_async.exports.account import absent_columns, warn_of_columns
from redcap_async.exports.column_alignment import Columns
from redcap_async.exports.requests import Requests
from redcap_async.exports.selection import Selection
from redcap_async.formats.base import Row
from redcap_async.formats.json import JsonRowParser
from redcap_async.formats.key_columns import ROW_KEYS
from redcap_async.session import merging
from redcap_async.session.design_memory import Recall
from redcap_async.session.design_reading import read_fields
from redcap_async.transport import telemetry
from redcap_async.transport.api import Api, Call, is_refusal, refuse_empty
from redcap_async.transport.log_lines import cause_of, logger
from redcap_async.transport.reply import Reply, parse_pieces
from redcap_async.transport.verdict import Cause, Failure

_WORTH_RESENDING = (Cause.OUTAGE, Cause.RESET, Cause.GARBLED, Cause.CRASH)


def may_be_small(selection: Selection) -> bool:
    count = len(selection.records or ())
    needs_more = (
        selection.dates or selection.filter_logic or selection.eav or selection.label_headers
    )
    most = min(merging.MOST_RECORDS, selection.batch_size or count)
    return 0 < count <= most and not (needs_more or selection.is_empty or selection.wire == "csv")


async def read_small(recall: Recall, selection: Selection) -> list[Row] | None:
    """None wherever there is any doubt. A batched export, with its account, settles that."""
    api, ids = recall.api, selection.records or []
    try:
        requests = Requests(selection, await read_fields(recall))
    except (InputError, ApiError) as error:
        if recall.is_fresh or not (isinstance(error, InputError) or is_refusal(error)):
            raise
        return None
    if len(ids) > 1 and _share(requests, ids) > 1:
        return None
    meter = Meter(selection.progress)
    meter.total = len({record.lower() for record in ids})
    meter.show()
    rows = await _ask(api, _Reads(api, requests, ids_only=False), ids, meter)
    if rows is None:
        return None
    id_column = requests.id_column
    arrived = {row[id_column].lower() for row in rows}
    if lacking := [record for record in ids if record.lower() not in arrived]:
        # Most likely there are no such records, but the server may have dropped them.
        listed = await _ask(api, _Reads(api, requests, ids_only=True), lacking, meter)
        if listed != [] or not api.standing.sees_ids or (selection.events and not rows):
            return None
    if len({(row[id_column], *map(row.get, ROW_KEYS)) for row in rows}) < len(rows):
        return None
    if rows and (requests.added or len(set(map(len, rows))) > 1):
        rows = Columns([id_column], requests.is_surplus).align(rows)
    if rows and not selection.is_whole_records and absent_columns(requests, rows[0]):
        fresh = Requests(selection, await read_fields(recall.afresh()))
        warn_of_columns(absent_columns(fresh, rows[0]))
    meter.done = meter.total = len(arrived)
    meter.show()
    telemetry.count_records("export", len(arrived), len(rows))
    return rows


async def _ask(api: Api, reads: "_Reads", ids: list[str], meter: Meter) -> list[Row] | None:
    causes: list[Cause] = []
    while True:
        result = await merging.send_merged(
            api, reads.key, reads, ids, share=reads.share(ids), earlier=causes
        )
        if not isinstance(result, Failure):
            return result
        causes = [*causes, result.cause]
        is_spent = len(causes) >= api.channel.retry.attempts
        if result.cause is Cause.FATAL or (is_spent and result.cause is Cause.OUTAGE):
            raise result.error
        if is_spent or result.cause not in _WORTH_RESENDING:
            return None
        logger.warning(
            "Retrying an export of %d records after %s; waiting %.1f s",
            len(ids),
            cause_of(result.error),
            result.wait,
        )
        meter.retried()
        await anyio.sleep(result.wait)


def _share(requests: Requests, ids: Sequence[str]) -> float:
    most = min(merging.MOST_RECORDS, requests.most_ids, merging.MOST_CELLS / len(requests.columns))
    return len(ids) / min(most, requests.selection.batch_size or most)


class _Reads:
    """The carrier of reads with the same options. An item is one caller's ids."""

    def __init__(self, api: Api, requests: Requests, *, ids_only: bool) -> None:
        self._standing = api.standing
        self._requests = requests
        self._call = requests.ids if ids_only else requests.data
        self.key = repr(self._call(None).params)

    def share(self, ids: Sequence[str]) -> float:
        return _share(self._requests, ids)

    def may_merge(self) -> bool:
        return bool(self._standing.sees_ids)

    def call(self, items: list[list[str]]) -> Call:
        ids = list(dict.fromkeys(record for own in items for record in own))
        return replace(self._call(ids), splittable=False)

    async def read(self, items: list[list[str]], reply: Reply) -> list[list[Row] | None]:
        refuse_empty(reply)
        rows = await parse_pieces(JsonRowParser(), await reply.pieces())
        owners: dict[str, list[int]] = {}
        for index, ids in enumerate(items):
            for record in {record.lower() for record in ids}:
                owners.setdefault(record, []).append(index)
        found = [owners.get(row.get(self._requests.id_column, "").lower()) for row in rows]
        if rows:
            self._standing.sees_ids = all(found)
        if not all(found):
            return [None] * len(items)
        results: list[list[Row]] = [[] for _ in items]
        for row, indexes in zip(rows, found, strict=True):
            for turn, index in enumerate(indexes or ()):
                results[index].append(dict(row) if turn else row)
        return [*results]

    def leaving(self, items: list[list[str]]) -> None:
        pass

    def ended(self, items: list[list[str]], failure: Failure | None) -> Sequence[int]:
        return ()
