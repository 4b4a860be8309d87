"""Ids that only a cell's format pads, held against the records that exist."""

from collections.abc import Mapping

from redcap_async.errors import warn
from redcap_async.transport.api import Api, reading
from redcap_async.transport.body import MAX_ARRAY_ITEMS

MESSAGE = (
    "The cell's format shows this id with padding, and the project has the record only without "
    "it. Clear the format to update that record, or type the id as text to make another."
)


async def wrongly_padded(api: Api, id_field: str | None, padded: Mapping[str, str]) -> set[str]:
    """`padded` has each id as it is shown, to its bare number."""
    asked, found = list(dict.fromkeys([*padded, *padded.values()])), set[str]()
    for start in range(0, len(asked), MAX_ARRAY_ITEMS - 1):
        part = asked[start : start + MAX_ARRAY_ITEMS - 1]
        call = reading("record", fields=[id_field], records=part)
        rows = await api.rows_if_allowed(call) if id_field else None
        own = {str(row.get(id_field, "")).lower() for row in rows or ()}
        if rows is None or not own <= set(map(str.lower, part)):  # withheld, or hashed
            warn(
                "Some ids are read with the padding that their format shows. This token cannot "
                "list the records, so check that the project's ids have that padding too."
            )
            return set()
        found |= own
    return {
        shown
        for shown, bare in padded.items()
        if bare.lower() in found and shown.lower() not in found
    }
