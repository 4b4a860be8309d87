"""Ids that only a cell's format pads, held against the records that exist."""

from collections.abc import Mapping
from contextlib import aclosing

from redcap_async.dictionary.design import Design
from redcap_async.errors import warn
from redcap_async.formats.key_columns import record_key
from redcap_async.imports.reading.intake import Intake
from redcap_async.reports import Rejection
from redcap_async.transport.api import Api, reading
from redcap_async.transport.body import MAX_ARRAY_ITEMS

_MESSAGE = (
    "The cell's format shows this id with padding, and the project has the record only without "
    "it. Clear the format to update that record, or type the id as text to make another."
)


async def check_padded_ids(api: Api, design: Design, intake: Intake) -> None:
    """Reject the rows of a surveyed source whose padding would make a second record."""
    normaliser = intake.normaliser
    if not (padded := normaliser.cells.padded_ids):
        return
    id_field = normaliser.id_field
    if wrong := await _wrongly_padded(api, id_field if design.dictionary else None, padded):
        async with aclosing(intake.read_again()) as chunks:
            normaliser.rejected += [
                Rejection(record=own, field=id_field, value=own, message=_MESSAGE, row=row)
                async for held in chunks
                for row, own in zip(held.chunk.numbers, intake.ids_in(held.chunk), strict=True)
                if own in wrong
            ]


async def _wrongly_padded(api: Api, id_field: str | None, padded: Mapping[str, str]) -> set[str]:
    """`padded` has each id as it is shown, to its bare number."""
    asked, found = list(dict.fromkeys([*padded, *padded.values()])), set[str]()
    for start in range(0, len(asked), MAX_ARRAY_ITEMS - 1):
        part = asked[start : start + MAX_ARRAY_ITEMS - 1]
        call = reading("record", fields=[id_field], records=part)
        rows = await api.rows_if_allowed(call) if id_field else None
        own = {record_key(str(row.get(id_field, ""))) for row in rows or ()}
        if rows is None or not own <= set(map(record_key, part)):  # withheld, or hashed
            warn(
                "Some ids are read with the padding that their format shows. This token cannot "
                "list the records, so check that the project's ids have that padding too."
            )
            return set()
        found |= own
    return {
        shown
        for shown, bare in padded.items()
        if record_key(bare) in found and record_key(shown) not in found
    }
