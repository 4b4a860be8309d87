"""Which file fields hold something."""

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

from redcap_async.dictionary.fields import Dictionary
from redcap_async.errors import InputError
from redcap_async.exports.id_listing import Listing
from redcap_async.exports.plan import plan
from redcap_async.exports.selection import Selection
from redcap_async.exports.stored_records import fetch_stored
from redcap_async.formats.key_columns import EVENT, INSTANCE, record_key
from redcap_async.reports import Attachment
from redcap_async.session.api import SessionApi

T = TypeVar("T")


class Spot(NamedTuple):
    """The place in a project that can hold one file."""

    record: str
    event: str
    field: str
    instance: str

    @property
    def key(self) -> "Spot":
        """REDCap matches ids in any case, and no instance means the first."""
        return Spot(record_key(self.record), self.event, self.field, self.instance or "1")

    @property
    def params(self) -> dict[str, object]:
        optional = {"event": self.event or None, "repeat_instance": self.instance or None}
        return {"record": self.record, "field": self.field, **optional}

    def item(self, **more: object) -> Attachment:
        return Attachment(**self._asdict(), **more)  # type: ignore[arg-type]


@dataclass(frozen=True, repr=False)
class Holdings:
    """The files that some records hold, and the file fields that the token may not see."""

    documents: dict[Spot, str]
    """Each file's document id, which changes when the file is replaced."""
    withheld: list[str]
    records: Listing


def file_fields(dictionary: Dictionary) -> list[str]:
    return [name for name, column in dictionary.columns.items() if column.kind == "file"]


async def list_files(api: SessionApi, dictionary: Dictionary, selection: Selection) -> Holdings:
    """An EAV export has a row only for a field that holds something, with its document id."""
    if not (fields := set(selection.fields or ())):
        return Holdings({}, [], {})
    export = await plan(api, replace(selection, eav=True, progress=None), dictionary)
    if export.listing is None:
        raise InputError(
            "This token's export rights hash or withhold record ids, and a file is asked for by "
            "its record's id. Ask for full export rights."
        )
    documents = {}
    async with export.pages() as pages:
        async for page in pages:
            for row in await page.rows():
                if row.get("field_name") in fields and row.get("value"):
                    spot = Spot(
                        row["record"], row.get(EVENT, ""), row["field_name"], row.get(INSTANCE, "")
                    )
                    documents[spot] = row["value"]
    for spot in await _holding_codes(api, dictionary, documents):
        del documents[spot]
    withheld = [name for name in await export.withheld() if name in fields]
    return Holdings(documents, withheld, export.listing)


async def _holding_codes(
    api: SessionApi, dictionary: Dictionary, documents: dict[Spot, str]
) -> list[Spot]:
    """Return the spots that hold a missing-data code, and no file.

    A code such as 999 could be a document's id too. A flat row has a file's name in its place.
    """
    suspects = [spot for spot, value in documents.items() if value in dictionary.missing_codes]
    if not (unclear := {spot.key for spot in suspects if documents[spot].isdecimal()}):
        return suspects
    fields = sorted({spot.field for spot in unclear})
    stored = await fetch_stored(api, dictionary, sorted({spot.record for spot in unclear}), fields)
    files = {
        Spot(record.name, event, name, instance).key
        for record in stored.records.values()
        for (event, _, instance), row in record.rows.items()
        for name in fields
        if row.get(name) and row[name] not in dictionary.missing_codes
    }
    return [spot for spot in suspects if spot.key not in files]
