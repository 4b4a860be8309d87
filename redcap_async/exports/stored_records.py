"""What the project holds of some records, to compare other values with."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from redcap_async.dictionary.fields import Dictionary
from redcap_async.errors import InputError
from redcap_async.exports.export import Export
from redcap_async.exports.id_listing import Place
from redcap_async.exports.selection import Selection
from redcap_async.formats.base import Row
from redcap_async.formats.key_columns import DAG, ROW_KEYS
from redcap_async.transport.api import Api


class CannotCompareError(InputError):
    def __init__(self, why: str = "This token's export rights hash or withhold record ids") -> None:
        super().__init__(
            f"{why}, so it cannot compare rows with what is stored. Ask for full export rights, "
            "or import without comparing."
        )


@dataclass(repr=False)
class StoredRecord:
    name: str
    rows: dict[Place, Row] = field(default_factory=dict)


@dataclass(repr=False)
class Stored:
    records: dict[str, StoredRecord]
    """By id in lower case."""
    unreadable: set[str]
    """Of the columns that were asked for."""


def place_key(event: str, instrument: str, instance: str) -> Place:
    """An event's first instance may be written with or without its number."""
    return event, instrument, "" if instance == "1" and not instrument else instance


async def fetch_stored(
    api: Api, dictionary: Dictionary, ids: Sequence[str], columns: Collection[str]
) -> Stored:
    """Through an export's account, so a record that is absent here is absent from the project."""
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
    export = await Export.unwatched(api, selection, dictionary)
    if export.listing is None:
        raise CannotCompareError
    records = {
        name.lower(): StoredRecord(name, {place_key(*place): {} for place in places})
        for name, places in export.listing.items()
    }
    arrived: set[str] = set()
    async with export.batches() as batches:
        async for rows in batches:
            for row in rows:
                if not (name := row.get(dictionary.id_field)):
                    raise CannotCompareError
                record = records.setdefault(name.lower(), StoredRecord(name))
                record.rows[place_key(*(row.get(key, "") for key in ROW_KEYS))] = row
                arrived.add(name.lower())
    names = export.columns.names
    unreadable = set(columns) - {*names, *ROW_KEYS} if names else set()
    return Stored({key: records[key] for key in records if key in arrived}, unreadable)
