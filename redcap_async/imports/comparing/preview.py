"""What an import would change. Nothing is written."""

from redcap_async.bulk.progress import Meter
from redcap_async.errors import warn
from redcap_async.formats.key_columns import INSTANCE, record_key
from redcap_async.imports.comparing.comparison import Comparison, Groups
from redcap_async.imports.entries import Batch
from redcap_async.imports.ledger import Ledger
from redcap_async.imports.report import by_row
from redcap_async.reports import ImportPreview


class Preview:
    """A last stage that compares rows with what is stored, in place of sending them."""

    def __init__(
        self, comparison: Comparison, groups: Groups, ledger: Ledger, meter: Meter
    ) -> None:
        self._comparison = comparison
        self._groups = groups
        self._ledger = ledger
        self._meter = meter
        # Both are by key, and hold the source's first spelling.
        self._new: dict[str, str] = {}
        self._existing: dict[str, str] = {}
        # Both have a key, an event and an instrument, for which a row makes an instance.
        self._adding: set[tuple[str, str, str]] = set()
        self._naming: set[tuple[str, str, str]] = set()

    async def feed(self, entries: Batch) -> None:
        for group in self._groups.add(entries):
            await self._compare(group)

    async def flush(self) -> None:
        for group in self._groups.finish():
            await self._compare(group)
        self._comparison.warn_of_spellings()
        if mixed := self._adding & self._naming:
            warn(
                f"{len({key for key, *_ in mixed})} record(s) get both a new instance and a "
                "numbered one that does not exist yet. REDCap may give the first the number of the "
                "second, so the preview cannot compare them. Number all of them, or none."
            )
        self._meter.total = self._meter.done
        self._meter.show()

    def result(self, ignored_columns: list[str]) -> ImportPreview:
        """A stream's record may have been rejected after its first rows were compared."""
        comparison, is_sound = self._comparison, self._ledger.is_sound
        changed = [change for change in comparison.changes if is_sound(record_key(change.record))]
        differing = {record_key(change.record) for change in changed} | comparison.uncompared
        return ImportPreview(
            new=[record for key, record in self._new.items() if is_sound(key)],
            changed=changed,
            unchanged=[
                record
                for key, record in self._existing.items()
                if is_sound(key) and key not in differing
            ],
            rejected=by_row(self._ledger.rejections),
            ignored_columns=ignored_columns,
            unreadable_columns=list(comparison.unreadable),
        )

    async def _compare(self, group: Batch) -> None:
        await self._sort(group)
        self._meter.done = len(self._existing) + len(self._new)
        self._meter.show()

    async def _sort(self, group: Batch) -> None:
        for entry, row, stored in await self._comparison.pair_up(group):
            if stored:
                self._comparison.difference(entry.number, row, stored)
            event, form, instance = place = self._comparison.place_of(row)
            if instance == "new":
                self._adding.add((entry.key, event, form))
            elif row.get(INSTANCE) and not (stored and place in stored.rows):
                self._naming.add((entry.key, event, form))
            (self._existing if stored else self._new).setdefault(entry.key, entry.record)
            await self._comparison.pace()


class PreviewOfNewRecords(Preview):
    """The preview of rows that REDCap would number. Whatever their ids, all are new."""

    async def _sort(self, group: Batch) -> None:
        for entry in group:
            self._new.setdefault(entry.key, entry.record)
