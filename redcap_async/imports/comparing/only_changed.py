"""`only_changed`: rows are cut down to the cells that differ from what is stored."""

from collections import Counter

from redcap_async.imports.comparing.comparison import Comparison, Groups
from redcap_async.imports.entries import Batch, JsonBlock
from redcap_async.imports.ledger import Ledger
from redcap_async.imports.loop import Stage
from redcap_async.session.write_order import WritePlace


class OnlyChanged:
    """A stage that hands on only the cells that differ. A row with none ends here, unchanged.

    It comes after `InOrder`, so no earlier import is about to replace what it compares with.
    """

    def __init__(
        self,
        following: Stage,
        comparison: Comparison,
        groups: Groups,
        ledger: Ledger,
        place: WritePlace,
    ) -> None:
        self._following = following
        self._comparison = comparison
        self._groups = groups
        self._ledger = ledger
        self._place = place
        self._new: set[str] = set()
        """Records that are new, or get a new instance. Their later rows go whole, since earlier
        ones may still be in flight."""

    async def feed(self, entries: Batch) -> None:
        for group in self._groups.add(entries):
            await self._following.feed(await self._cut_down(group))

    async def flush(self) -> None:
        for group in self._groups.finish():
            await self._following.feed(await self._cut_down(group))
        await self._following.flush()

    async def _cut_down(self, group: Batch) -> Batch:
        block, differing, same = JsonBlock(group[0].block.wire), Batch(), Batch()
        for entry, row, stored in await self._comparison.pair_up(group):
            if not stored or entry.new_instance:
                self._new.add(entry.key)
            cells: dict[str, str] | None = row
            if stored and entry.key not in self._new:
                cells = self._comparison.difference(entry.number, row, stored)
            if cells is None:
                same.append(entry)
            else:
                differing.append(block.add(entry.position, entry.number, cells))
                differing[-1].hashes = entry.hashes
            await self._comparison.pace()
        await self._ledger.unchanged(same)
        self._place.finish(Counter(entry.key for entry in same))
        return differing
