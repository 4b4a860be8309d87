"""A read of a few named records: one request, perhaps shared with other callers, and no id list."""

from collections.abc import Sequence
from dataclasses import replace

from redcap_async.bulk.progress import Meter
from redcap_async.errors import ApiError, InputError
from redcap_async.exports.account import absent_columns, warn_of_columns
from redcap_async.exports.column_alignment import Columns
from redcap_async.exports.recovery import Step, next_small_step
from redcap_async.exports.requests import Requests
from redcap_async.exports.selection import Selection
from redcap_async.files.pages import RowPage
from redcap_async.formats.base import Row
from redcap_async.formats.json import JsonRowParser
from redcap_async.formats.key_columns import ROW_KEYS, record_key
from redcap_async.session import merging
from redcap_async.session.api import SessionApi
from redcap_async.session.design_memory import Recall
from redcap_async.session.design_reading import read_fields, with_empty_forms
from redcap_async.transport import telemetry
from redcap_async.transport.api import Call, is_refusal
from redcap_async.transport.reply import Reply, parse_pieces
from redcap_async.transport.retry import Resend, resending
from redcap_async.transport.verdict import NO_HISTORY, History, Verdict


def _may_be_small(selection: Selection) -> bool:
    count = len(selection.records or ())
    needs_more = (
        selection.dates or selection.filter_logic or selection.eav or selection.label_headers
    )
    most = min(merging.MOST_RECORDS, selection.batch_size or count)
    return 0 < count <= most and not (needs_more or selection.is_empty or selection.wire == "csv")


async def read_small(api: SessionApi, recall: Recall, selection: Selection) -> list[Row] | None:
    """Return None wherever the reply may not be whole. A batched export then settles that."""
    if not _may_be_small(selection):
        return None
    ids = selection.records or []
    try:
        requests = await _requests(recall, selection)
    except (InputError, ApiError) as error:
        if recall.is_fresh or not (isinstance(error, InputError) or is_refusal(error)):
            raise
        return None
    if len(ids) > 1 and _share(requests, ids) > 1:
        return None
    meter = Meter(selection.progress)
    api = meter.watch(api, bulk=api.bulk)
    meter.total = len(set(map(record_key, ids)))
    meter.show()
    rows = await _ask(api, _Reads(api, requests, ids_only=False), ids)
    if rows is None:
        return None
    id_column = requests.id_column
    arrived = {record_key(row[id_column]) for row in rows}
    if lacking := [record for record in ids if record_key(record) not in arrived]:
        # Most likely there are no such records, but the server may have dropped them.
        listed = await _ask(api, _Reads(api, requests, ids_only=True), lacking)
        if listed != [] or not api.facts.sees_ids or (selection.events and not rows):
            return None
    if len({(row[id_column], *map(row.get, ROW_KEYS)) for row in rows}) < len(rows):
        return None
    if rows and (requests.added or len(set(map(len, rows))) > 1):
        rows = await Columns([id_column], requests.is_surplus).align(RowPage(rows)).rows()
    if rows and not selection.is_whole_records and absent_columns(requests, rows[0]):
        fresh = await _requests(recall.afresh(), selection)
        warn_of_columns(absent_columns(fresh, rows[0]))
    meter.done = meter.total = len(arrived)
    meter.show()
    telemetry.count_records("export", len(arrived), len(rows))
    return rows


async def _requests(recall: Recall, selection: Selection) -> Requests:
    dictionary = await with_empty_forms(recall, await read_fields(recall), selection.statuses)
    return Requests(selection, dictionary)


async def _ask(api: SessionApi, reads: "_Reads", ids: list[str]) -> list[Row] | None:
    async def attempt(history: History) -> list[Row] | Resend[History] | None:
        result = await api.lines.attempt(
            api, reads.kind, reads, ids, share=reads.share(ids), history=history
        )
        if not isinstance(result, Verdict):
            return result
        history = history.after(result)
        match next_small_step(history.causes, api.channel.retry.attempts):
            case Step.RESEND:
                api.note_resend(f"Retrying an export of {len(ids)} records", result, result.wait)
                return Resend(history, result.wait)
            case Step.STOP:
                raise result.error
        return None

    return await resending(attempt, NO_HISTORY)


def _share(requests: Requests, ids: Sequence[str]) -> float:
    most = min(merging.MOST_RECORDS, requests.most_ids, merging.MOST_CELLS / len(requests.columns))
    return len(ids) / min(most, requests.selection.batch_size or most)


class _Reads(merging.Carrier[list[str], list[Row] | None]):
    """Carries reads that have the same options. An item is one caller's ids."""

    def __init__(self, api: SessionApi, requests: Requests, *, ids_only: bool) -> None:
        self._facts = api.facts
        self._requests = requests
        self._call = requests.ids if ids_only else requests.data
        self.kind = repr(self._call(None).params)

    def share(self, ids: Sequence[str]) -> float:
        return _share(self._requests, ids)

    def may_merge(self) -> bool:
        return bool(self._facts.sees_ids)

    def call(self, items: list[list[str]]) -> Call:
        ids = list(dict.fromkeys(record for own in items for record in own))
        return replace(self._call(ids), splittable=False)

    async def read(self, items: list[list[str]], reply: Reply) -> list[list[Row] | None]:
        reply.refuse_if_empty()
        rows = await parse_pieces(JsonRowParser(), await reply.pieces())
        owners: dict[str, list[int]] = {}
        for index, ids in enumerate(items):
            for record in set(map(record_key, ids)):
                owners.setdefault(record, []).append(index)
        found = [owners.get(record_key(row.get(self._requests.id_column, ""))) for row in rows]
        if rows:
            self._facts.sees_ids = all(found)
        if not all(found):
            return [None] * len(items)
        results: list[list[Row]] = [[] for _ in items]
        for row, indexes in zip(rows, found, strict=True):
            for turn, index in enumerate(indexes or ()):
                results[index].append(dict(row) if turn else row)
        return [*results]
