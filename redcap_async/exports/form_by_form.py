"""One record that is too big for a request, fetched an instrument at a time."""

from collections import Counter
from contextlib import aclosing

from redcap_async.errors import TooLargeError
from redcap_async.exports.account import Found
from redcap_async.exports.requests import Part, Requests
from redcap_async.formats.base import Row
from redcap_async.formats.json import JsonRowParser
from redcap_async.formats.key_columns import ROW_KEYS
from redcap_async.transport.api import Api

_Rows = dict[tuple[tuple[str, ...], int], Row]


async def fetch_by_form(api: Api, requests: Requests, record: str) -> Found:
    """Nothing if the parts do not fit: part of a record must not pass for all of it."""
    eav = requests.selection.eav
    # The id column alone comes first: it has every row, in order.
    merged = await _part(api, requests, record, ([], []))
    places = set(merged)
    for part in requests.parts():
        rows = await _part(api, requests, record, part)
        if not eav and rows.keys() != places:
            return {}
        for key, row in rows.items():
            merged.setdefault(key, {}).update(row)
    if eav and not await _part(api, requests, record, ([], [])):
        return {}  # deleted or renamed half-way
    blank = {name: "" for row in merged.values() for name in row}
    return {record: [blank | row for row in merged.values()]}


async def _part(api: Api, requests: Requests, record: str, part: Part) -> _Rows:
    keys = (*ROW_KEYS, "field_name", "value") if requests.selection.eav else ROW_KEYS
    try:
        async with aclosing(api.stream(requests.data([record], part), JsonRowParser())) as lists:
            own = [r async for rows in lists for r in rows if r.get(requests.id_column) == record]
    except TooLargeError as error:
        raise TooLargeError(
            f"{error} Even one form of one record is too much: export a few fields or "
            "events at a time, or have PHP's memory limit raised.",
            status=error.status,
        ) from None
    # Two events can share a label. Their rows come in the same order in every part.
    found: _Rows = {}
    seen: Counter[tuple[str, ...]] = Counter()
    for row in own:
        key = tuple(row.get(name, "") for name in keys)
        if requests.selection.labels:
            seen[key] += 1
        found[key, seen[key]] = row
    return found
