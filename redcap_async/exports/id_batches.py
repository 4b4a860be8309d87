"""An export's ids, cut into batches."""

from collections.abc import Iterator, Mapping, Sized

from redcap_async.bulk.size_limit import SizeLimit

# About 3 MB of JSON. Batches shrink towards the floor at the end, so all workers end together.
_MOST_CELLS = 180_000
_FEWEST_CELLS = 20_000
# Where other projects keep the workers busy, small batches would only add requests.
_FEWEST_CELLS_SHARED = 60_000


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
        shared: bool,
    ) -> None:
        self._listing = listing
        self.limit = SizeLimit(min(batch_size or most_ids, most_ids))
        self._width = width
        self._workers = workers
        self._fewest = _FEWEST_CELLS_SHARED if shared else _FEWEST_CELLS
        self._by_cells = batch_size is None
        self._cells = sum(map(len, listing.values())) * width

    @property
    def is_large(self) -> bool:
        """Whether it takes more than one round of requests."""
        return (
            self._cells > _MOST_CELLS * self._workers
            or len(self._listing) > self.limit.most * self._workers
        )

    def __iter__(self) -> Iterator[list[str]]:
        """Cut as they are needed, so that a smaller size applies to all that remain."""
        batch: list[str] = []
        left, cells, share = self._cells, 0, self._share(self._cells)
        for record, rows in self._listing.items():
            too_big = self._by_cells and cells + len(rows) * self._width > share
            if batch and (too_big or len(batch) >= self.limit.most):
                yield batch
                batch, left, cells = [], left - cells, 0
                share = self._share(left)
            batch.append(record)
            cells += len(rows) * self._width
        if batch:
            yield batch

    def _share(self, left: int) -> int:
        return min(_MOST_CELLS, max(self._fewest, left // self._workers))
