"""What the project holds of some records, to compare other values with."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from redcap_async.dictionary.fields import Dictionary
from redcap_async.errors import InputError
from redcap_async.exports.id_listing import Place
from redcap_async.exports.plan import plan
from redcap_async.exports.selection import Selection
from redcap_async.formats.base import Row
from redcap_async.formats.key_columns import DAG, ROW_KEYS, record_key
from redcap_async.session.api import SessionApi


class CannotCompareError(InputError):
    """The token cannot export what a comparison needs."""

    def __init__(self, why: str = "This token's export rights hash or withhold record ids") -> None:
        super().__init__(
            f"{why}, so it cannot compare rows with what is stored. Ask for full export rights, "
            "or import without comparing."
        )


@dataclass(repr=False)
class StoredRecord:
    """One record as the project holds it: its own id, and its rows by place."""

    name: str
    rows: dict[Place, Row] = field(default_factory=dict)

    @property
    def key(self) -> str:
        return record_key(self.name)


@dataclass(repr=False)
class Stored:
    """Those of the records that were asked for that exist."""

    records: dict[str, StoredRecord]
    """By key."""
    unreadable: set[str]
    """Of the columns that were asked for."""


def place_key(event: str, instrument: str, instance: str) -> Place:
    """An event's first instance may be written with or without its number."""
    return event, instrument, "" if instance == "1" and not instrument else instance


async def list_stored(api: SessionApi, dictionary: Dictionary) -> Collection[str]:
    """Return the id of every record."""
    listing = (await plan(api, Selection.of({}), dictionary)).listing
    if listing is None:
        raise CannotCompareError
    return listing


async def fetch_stored(
    api: SessionApi, dictionary: Dictionary, ids: Sequence[str], columns: Collection[str]
) -> Stored:
    """An export's account vouches that a record that is absent here is absent from the project."""
    dictionary = dictionary.with_forms_of(columns)
    known = dictionary.columns
    fields = {known[name].field for name in columns if name in known}
    is_all = fields >= {column.field for column in known.values() if column.importable}
    selection = Selection.of(
        {
            "records": ids,
            "fields": None if is_all else sorted(fields),
            "export_blank_for_gray_form_status": True,
            "export_data_access_groups": DAG in columns,
            "batch_size": len(ids),
        }
    )
    export = await plan(api, selection, dictionary)
    if export.listing is None:
        raise CannotCompareError
    records = {
        record_key(name): StoredRecord(name, {place_key(*place): {} for place in places})
        for name, places in export.listing.items()
    }
    arrived: set[str] = set()
    async with export.pages() as pages:
        async for page in pages:
            for row in await page.rows():
                if not (name := row.get(dictionary.id_field)):
                    raise CannotCompareError
                record = records.setdefault(record_key(name), StoredRecord(name))
                record.rows[place_key(*(row.get(key, "") for key in ROW_KEYS))] = row
                arrived.add(record_key(name))
    names = export.columns
    unreadable = set(columns) - {*names, *ROW_KEYS} if names else set()
    return Stored({key: records[key] for key in records if key in arrived}, unreadable)
