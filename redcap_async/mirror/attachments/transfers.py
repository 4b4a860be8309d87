"""What downloads and uploads of attachments share: the workers, and the final report."""

from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import TypeVar

from redcap_async.bulk.progress import Meter
from redcap_async.errors import AttachmentsIncompleteError
from redcap_async.mirror.attachments.listing import Spot
from redcap_async.reports import AttachmentReport
from redcap_async.transport.api import Api
from redcap_async.transport.tasks import task_group

T = TypeVar("T")

WITHHELD = "This token may not see this field. Ask for full export rights to its instrument."
GONE = "The server no longer has it, or the token that downloaded it last could not see its record."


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
