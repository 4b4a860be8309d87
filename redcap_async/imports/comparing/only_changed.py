"""`only_changed`: rows are cut down to the cells that differ from what is stored."""

from collections import Counter
from collections.abc import AsyncGenerator

from anyio import to_thread

from redcap_async.imports.comparing.comparison import Comparison, Groups
from redcap_async.imports.ledger import Account
from redcap_async.imports.reading.intake import Intake
from redcap_async.imports.resuming.checkpoint import Checkpoint
from redcap_async.imports.sending.batcher import Batch
from redcap_async.session.write_order import Writer
from redcap_async.transport.tasks import breathe


class ChangeFilter:
    def __init__(
        self,
        comparison: Comparison,
        intake: Intake,
        account: Account,
        writer: Writer,
        groups: Groups,
        checkpoint: Checkpoint | None,
    ) -> None:
        self._comparison = comparison
        self._intake = intake
        self._account = account
        self._writer = writer
        self._groups = groups
        self._checkpoint = checkpoint
        self._new: set[str] = set()
        """New, or with a new instance. Their later rows go whole, as others may be in flight."""

    async def differing(self, entries: Batch, *, last: bool) -> AsyncGenerator[Batch, None]:
        for group in self._groups.add(entries, last=last):
            yield await self._cut_down(group)

    async def _cut_down(self, group: Batch) -> Batch:
        # Or it would compare with values that an earlier import is about to replace.
        await self._writer.wait_for_others({entry.record.lower() for entry in group})
        rows = await self._intake.rows_of(group)
        stored = await self._comparison.fetch((entry.record for entry in group), rows)
        encoder, wanted, same = self._intake.encoder, Batch(), Batch()
        for count, (entry, row) in enumerate(zip(group, rows, strict=True)):
            if (key := entry.record.lower()) not in stored.records or entry.new_instance:
                self._new.add(key)
            cells = (
                row
                if key in self._new
                else self._comparison.difference(entry.number, row, stored.records[key])
            )
            if cells is None:
                same.append(entry)
            else:
                wanted.append(encoder.entry(entry.position, entry.number, cells))
                wanted[-1].hashes = entry.hashes
            if not count % 64:
                await breathe()
        if self._checkpoint and same:  # or a resume would send them after later rows
            await to_thread.run_sync(self._checkpoint.sending, same, Batch())
            await to_thread.run_sync(self._checkpoint.saved, [e.position for e in same], {})
        self._account.leave_unchanged(entry.position for entry in same)
        self._writer.is_done_with(Counter(entry.record.lower() for entry in same))
        return wanted
