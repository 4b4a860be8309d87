"""Rows, cut into batches."""

from collections.abc import Iterator
from itertools import accumulate
from math import ceil

from redcap_async.bulk.rounds import batches_for
from redcap_async.bulk.size_limit import SizeLimit
from redcap_async.imports.entries import Batch, Entry, by_record, size_of
from redcap_async.imports.ledger import Ledger

# 100,000 values took one site about 500 MB of PHP memory. Stock post_max_size is 8 MB.
MOST_CELLS = 100_000
MOST_BYTES = 4 * 2**20
# A server saves this many in about the time that any request costs it.
_CELLS_WORTH_A_REQUEST = 30_000


class Batcher:
    """Owns the rows that wait to fill a batch, and the limit on a batch's size.

    A run is the adjacent rows of one record. It stays in one batch, unless it alone is too big.
    """

    def __init__(
        self, most_records: int | None, ledger: Ledger, *, share_among: int | None
    ) -> None:
        """Where the source's length is known, `share_among` workers get even batches."""
        self.limit = SizeLimit(MOST_BYTES)
        self._most_cells = float("inf") if most_records else MOST_CELLS
        self._most_records = most_records or float("inf")
        self._ledger = ledger
        self._workers = None if most_records else share_among
        self._made = 0
        self._batch: Batch = []
        self._records = self._cells = self._bytes = 0
        self._run: Batch = []
        self._run_cells = self._run_bytes = 0

    def add(self, entry: Entry) -> Iterator[Batch]:
        if self._run:
            is_full = self._run_bytes + entry.size > MOST_BYTES
            if is_full or entry.key != self._run[-1].key:
                yield from self._end_run()
        self._run.append(entry)
        self._run_bytes += entry.size
        self._run_cells += entry.cells

    def finish(self) -> Iterator[Batch]:
        if self._run:
            yield from self._end_run()
        if self._batch:
            yield self._take()

    def _end_run(self) -> Iterator[Batch]:
        cells, self._run_cells = self._run_cells, 0
        too_big = (
            self._cells + cells > self._most_cells
            or self._bytes + self._run_bytes > self.limit.most
        )
        if self._batch and (too_big or self._has_its_share()):
            yield self._take()
        self._batch += self._run
        self._records += 1
        self._cells += cells
        self._bytes += self._run_bytes
        self._run, self._run_bytes = [], 0
        if self._batch and self._records >= self._most_records:
            yield self._take()

    def _has_its_share(self) -> bool:
        is_sizeable = self._cells >= _CELLS_WORTH_A_REQUEST // 2
        if not (self._workers and self._ledger.is_counted and is_sizeable):
            return False
        # What is left, counting this batch, if the other rows are like its own.
        times = (self._ledger.rows - self._batch[0].position) / len(self._batch)
        return times <= batches_for(
            needed=ceil(times * max(self._cells / MOST_CELLS, self._bytes / self.limit.most)),
            worthwhile=round(times * self._cells / _CELLS_WORTH_A_REQUEST),
            made=self._made,
            workers=self._workers,
        )

    def _take(self) -> Batch:
        batch, self._batch = self._batch, []
        self._records = self._cells = self._bytes = 0
        self._made += 1
        return batch


def halves(batch: Batch) -> tuple[Batch, Batch]:
    """Cut by bytes between records where there are several, or else between the one's rows."""
    records = by_record(batch)
    if len(records) == 1:
        return batch[: len(batch) // 2], batch[len(batch) // 2 :]
    *sizes, total = accumulate(map(size_of, records.values()))
    middle = min(range(len(sizes)), key=lambda index: abs(2 * sizes[index] - total))
    first = set(list(records)[: middle + 1])
    return (
        [entry for entry in batch if entry.key in first],
        [entry for entry in batch if entry.key not in first],
    )
