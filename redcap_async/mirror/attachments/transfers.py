"""What all transfers of many files share: the workers, giving up, and the final report."""

import random
from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import Generic, TypeVar

from redcap_async.bulk.progress import Meter
from redcap_async.errors import (
    ApiError,
    AttachmentsIncompleteError,
    InputError,
    RedcapError,
    TooLargeError,
)
from redcap_async.mirror.attachments.listing import Spot
from redcap_async.reports import AttachmentReport
from redcap_async.transport.api import Api
from redcap_async.transport.tasks import task_group

T = TypeVar("T")

WITHHELD = "This token may not see this field. Ask for full export rights to its instrument."
GONE = "The server no longer has it, or the token that downloaded it last could not see its record."
_A_FEW = 3


class NotTriedError(RedcapError):
    """The run gave up before it came to this file."""


async def for_each(
    api: Api, items: Sequence[T], work: Callable[[T], Awaitable[None]], meter: Meter
) -> list[tuple[T, RedcapError]]:
    """Work on a few at a time, and return each item that failed with its error."""
    queue = _Queue(items)
    meter.total = meter.done + len(items)
    meter.show()

    async def worker() -> None:
        while (item := queue.take()) is not None:
            try:
                await work(item)
            except RedcapError as error:
                queue.failed(item, error)
            else:
                queue.succeeded()
            meter.done += 1
            meter.show()

    async with task_group() as group:
        # There are twice as many as slots, since part of the work is on disk.
        for _ in range(min(len(items), 2 * api.channel.slots.limit)):
            group.start_soon(worker)
    return queue.all_failures()


def is_about_the_file(error: RedcapError) -> bool:
    """Whether it says nothing of how other files will fare."""
    return type(error) is ApiError or isinstance(error, TooLargeError | InputError)


class _Queue(Generic[T]):
    """Owns the items that wait, and decides when the run gives up.

    After a few failures in a row it gives out only a few more, from anywhere in the queue, and goes
    on if one succeeds. So a row of bad files cannot keep the others from ever being tried.
    """

    def __init__(self, items: Sequence[T]) -> None:
        self._waiting = deque(items)
        self._failures: list[tuple[T, RedcapError]] = []
        self._in_a_row = self._samples = 0

    def take(self) -> T | None:
        if not self._waiting or self._samples == _A_FEW:
            return None
        if self._in_a_row >= _A_FEW:
            self._samples += 1
            self._waiting.rotate(random.randrange(len(self._waiting)))
        return self._waiting.popleft()

    def succeeded(self) -> None:
        self._in_a_row = self._samples = 0

    def failed(self, item: T, error: RedcapError) -> None:
        self._failures.append((item, error))
        if is_about_the_file(error):
            self.succeeded()
        else:
            self._in_a_row += 1

    def all_failures(self) -> list[tuple[T, RedcapError]]:
        if not self._waiting:
            return self._failures
        error = NotTriedError(
            f"It was not tried, after several failed in a row: {self._failures[-1][1]}"
        )
        return [*self._failures, *((item, error) for item in self._waiting)]


def finished(report: AttachmentReport, order: Iterable[Spot]) -> AttachmentReport:
    """Return the report in that order, or raise if any file failed."""
    places = {spot: index for index, spot in enumerate(order)}
    for items in (report.saved, report.skipped, report.failed):
        items.sort(key=lambda a: places.get(Spot(a.record, a.event, a.field, a.instance), -1))
    if report.failed:
        first = report.failed[0]
        raise AttachmentsIncompleteError(
            f"{len(report.failed):,} files failed, {len(report.saved):,} were saved and "
            f"{len(report.skipped):,} skipped; error.report.failed lists each. The same call "
            f"finishes the rest. The first is in {first.field}: {first.reason}",
            report=report,
        )
    return report
