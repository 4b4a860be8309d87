"""Encoded rows, cut into batches."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import TYPE_CHECKING

from redcap_async.bulk.size_limit import SizeLimit

if TYPE_CHECKING:
    from redcap_async.imports.reading.arrow_block import Block

# 100,000 values took one site about 500 MB of PHP memory. Stock post_max_size is 8 MB.
MOST_CELLS = 100_000
MOST_BYTES = 4 * 2**20
_FEWEST_CELLS = 10_000


@dataclass(slots=True, repr=False)
class Entry:
    """One row. Its JSON is several times smaller than the dict that it came from."""

    position: int
    number: int
    record: str
    data: "bytes | Block"
    """Its JSON, or the columns that it is one row of."""
    size: int
    """In bytes, as JSON."""
    cells: int
    new_instance: bool
    hashes: bytes = b""
    """How a checkpoint knows the row."""


Batch = list[Entry]


class Batcher:
    """Keeps a record's adjacent rows together, unless they alone are too big for a request."""

    def __init__(self, most_records: int | None) -> None:
        self.limit = SizeLimit(MOST_BYTES)
        self._most_cells = float("inf") if most_records else MOST_CELLS
        self._most_records = most_records or float("inf")
        self._shared: tuple[int, int] | None = None
        self._batch: Batch = []
        self._run: Batch = []
        self._records = self._cells = self._bytes = self._run_bytes = self._run_cells = 0
        self._key = ""

    def share(self, rows: int, workers: int) -> None:
        """With the source's length known, batches shrink at its end so all workers end together."""
        self._shared = rows, workers

    def add(self, entry: Entry) -> Iterator[Batch]:
        size = entry.size
        key = entry.record.lower()
        if self._run and (key != self._key or self._run_bytes + size > MOST_BYTES):
            yield from self._end_run()
        self._key = key
        self._run.append(entry)
        self._run_bytes += size
        self._run_cells += entry.cells

    def finish(self) -> Iterator[Batch]:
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
        if not self._shared or self._cells < _FEWEST_CELLS:
            return False
        rows, workers = self._shared
        return len(self._batch) * workers >= rows - self._batch[0].position

    def _take(self) -> Batch:
        batch, self._batch = self._batch, []
        self._records = self._cells = self._bytes = 0
        return batch


def records_of(batch: Batch) -> dict[str, Batch]:
    """By id in lower case, since REDCap matches ids without regard to case."""
    records: dict[str, Batch] = {}
    for entry in batch:
        records.setdefault(entry.record.lower(), []).append(entry)
    return records


def size_of(batch: Batch) -> int:
    return sum(entry.size for entry in batch)


def positions_of(entries: Iterable[Entry]) -> list[int]:
    return [entry.position for entry in entries]


def halves(batch: Batch) -> tuple[Batch, Batch]:
    """By bytes between records where there are several, else between the rows of the one."""
    records = records_of(batch)
    if len(records) == 1:
        return batch[: len(batch) // 2], batch[len(batch) // 2 :]
    *sizes, total = accumulate(map(size_of, records.values()))
    middle = min(range(len(sizes)), key=lambda index: abs(2 * sizes[index] - total))
    first = set(list(records)[: middle + 1])
    return (
        [entry for entry in batch if entry.record.lower() in first],
        [entry for entry in batch if entry.record.lower() not in first],
    )
