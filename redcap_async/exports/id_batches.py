"""An export's ids, cut into batches."""

from collections.abc import Iterator, Mapping, Sized
from math import ceil

from redcap_async.bulk.rounds import batches_for
from redcap_async.bulk.size_limit import SizeLimit

# This is about 3 MB of JSON.
_MOST_CELLS = 180_000
# A server makes this many in about the time that any request costs it.
_CELLS_WORTH_A_REQUEST = 40_000


class Cutter:
    """Cuts an id list into batches, in order, and owns the limit on their size.

    Every id is in exactly one batch.
    """

    def __init__(
        self,
        listing: Mapping[str, Sized],
        *,
        width: int,
        workers: int,
        most_ids: int,
        batch_size: int | None,
    ) -> None:
        """A `batch_size` takes the place of the limit on cells."""
        self.limit = SizeLimit(min(batch_size or most_ids, most_ids))
        self.cells = sum(map(len, listing.values())) * width
        self._listing = listing
        self._width = width
        self._workers = workers
        self._batch_size = batch_size

    @property
    def is_small(self) -> bool:
        """Whether one batch would do, were there no limit on the ids that a request can name."""
        if self._batch_size:
            return len(self._listing) <= self._batch_size
        return self.cells < 2 * _CELLS_WORTH_A_REQUEST

    @property
    def is_large(self) -> bool:
        """Whether it takes more than one round of requests."""
        return self._needed(self.cells, len(self._listing)) > self._workers

    def __iter__(self) -> Iterator[list[str]]:
        """Cut as they are needed, so that a smaller size applies to all that remain."""
        cells_left, ids_left, made = self.cells, len(self._listing), 0
        batch: list[str] = []
        cells, share = 0, self._share(cells_left, ids_left, made)
        for record, rows in self._listing.items():
            own = len(rows) * self._width
            is_full = not self._batch_size and (cells >= share or cells + own > _MOST_CELLS)
            if batch and (is_full or len(batch) >= self.limit.most):
                yield batch
                cells_left, ids_left, made = cells_left - cells, ids_left - len(batch), made + 1
                batch, cells, share = [], 0, self._share(cells_left, ids_left, made)
            batch.append(record)
            cells += own
        if batch:
            yield batch

    def _needed(self, cells: int, ids: int) -> int:
        return ceil(max(cells / _MOST_CELLS, ids / self.limit.most))

    def _share(self, cells: int, ids: int, made: int) -> float:
        """Return the cells for the next batch, given what is left."""
        return cells / batches_for(
            needed=self._needed(cells, ids),
            worthwhile=round(cells / _CELLS_WORTH_A_REQUEST),
            made=made,
            workers=self._workers,
        )
