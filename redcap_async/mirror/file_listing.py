"""Which file fields hold something, and what all transfers of files share."""

from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

from redcap_async.bulk.progress import Meter
from redcap_async.dictionary.fields import Dictionary
from redcap_async.errors import AttachmentsIncompleteError, InputError
from redcap_async.exports.export_run import Export
from redcap_async.exports.id_listing import Listing
from redcap_async.exports.selection import Selection
from redcap_async.formats.base import EVENT, INSTANCE
from redcap_async.reports import Attachment, AttachmentReport
from redcap_async.transport.api import Api
from redcap_async.transport.tasks import task_group

T = TypeVar("T")
WITHHELD = "This token may not see this field. Ask for full export rights to its instrument."
GONE = "The server no longer has it, or the token that downloaded it last could not see its record."


class Spot(NamedTuple):
    record: str
    event: str
    field: str
    instance: str

    @property
    def key(self) -> "Spot":
        """REDCap matches ids in any case, and no instance means the first."""
        return Spot(self.record.lower(), self.event, self.field, self.instance or "1")

    @property
    def params(self) -> dict[str, object]:
        optional = {"event": self.event or None, "repeat_instance": self.instance or None}
        return {"record": self.record, "field": self.field, **optional}

    def item(self, **more: object) -> Attachment:
        return Attachment(**self._asdict(), **more)  # type: ignore[arg-type]


@dataclass(frozen=True, repr=False)
class Holdings:
    documents: dict[Spot, str]
    """Each file's document id, which changes when the file is replaced."""
    withheld: list[str]
    records: Listing


def file_fields(dictionary: Dictionary) -> list[str]:
    return [name for name, column in dictionary.columns.items() if column.kind == "file"]


async def list_files(api: Api, dictionary: Dictionary, selection: Selection) -> Holdings:
    """An EAV export has a row only for a field that holds something, with its document id."""
    if not (fields := set(selection.fields or ())):
        return Holdings({}, [], {})
    export = await Export.unwatched(api, replace(selection, eav=True, progress=None), dictionary)
    if export.listing is None:
        raise InputError(
            "This token's export rights hash or withhold record ids, and a file is asked for by "
            "its record's id. Ask for full export rights."
        )
    documents = {}
    async with export.batches() as batches:
        async for rows in batches:
            for row in rows:
                if row.get("field_name") in fields and row.get("value"):
                    spot = Spot(
                        row["record"], row.get(EVENT, ""), row["field_name"], row.get(INSTANCE, "")
                    )
                    documents[spot] = row["value"]
    withheld = [name for name in await export.withheld() if name in fields]
    return Holdings(documents, withheld, export.listing)


async def for_each(
    api: Api, items: Sequence[T], work: Callable[[T], Awaitable[None]], meter: Meter
) -> None:
    """A few at a time. Twice the slots, since part of the work is on disk."""
    waiting, meter.total = iter(items), len(items)
    meter.show()

    async def worker() -> None:
        for item in waiting:
            await work(item)
            meter.done += 1
            meter.show()

    async with task_group() as group:
        for _ in range(min(len(items), 2 * api.channel.slots.limit)):
            group.start_soon(worker)


def finished(report: AttachmentReport, order: Iterable[Spot]) -> AttachmentReport:
    """In that order. Raises if any file failed."""
    places = {spot: index for index, spot in enumerate(order)}
    for items in (report.saved, report.skipped, report.failed):
        items.sort(key=lambda a: places.get(Spot(a.record, a.event, a.field, a.instance), -1))
    if report.failed:
        first = report.failed[0]
        raise AttachmentsIncompleteError(
            f"{len(report.failed):,} failed, {len(report.saved):,} were saved and "
            f"{len(report.skipped):,} skipped; error.report.failed lists each. The same call "
            f"finishes the rest. The first is in {first.field}: {first.reason}",
            report=report,
        )
    return report
