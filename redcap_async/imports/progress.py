"""An import's progress, read off its ledger."""

from collections.abc import Mapping

from redcap_async.bulk.progress import Meter
from redcap_async.imports.entries import Batch
from redcap_async.imports.ledger import Ledger, Witness


class ShowProgress(Witness):
    """Keeps the meter at the number of records that have had every row saved."""

    def __init__(self, meter: Meter, ledger: Ledger) -> None:
        self._meter = meter
        self._ledger = ledger

    def counted(self) -> None:
        self._meter.total = self._ledger.records
        self._show()

    async def recalled(self, saved: Batch, unknown: Batch) -> None:
        if saved:
            self._show()

    async def saved(self, batch: Batch, new_ids: Mapping[str, str]) -> None:
        self._show()

    async def unchanged(self, batch: Batch) -> None:
        self._show()

    def _show(self) -> None:
        self._meter.done = self._ledger.complete
        self._meter.show()
