"""Starts an import's batches: concurrently, but never two at once that share a record."""

from collections import Counter
from functools import partial

import anyio

from redcap_async.errors import InputError
from redcap_async.imports.entries import Encoder
from redcap_async.imports.options import ImportOptions
from redcap_async.imports.sending.batcher import Batch
from redcap_async.imports.sending.sender import Sender
from redcap_async.session.write_order import NUMBERED, Writer
from redcap_async.transport.tasks import Tasks


class Dispatcher:
    def __init__(
        self, sender: Sender, options: ImportOptions, workers: int, writer: Writer
    ) -> None:
        # Not a task group: the caller's generator is read meanwhile, and may hold one of its own.
        self.tasks = Tasks()
        self._sender = sender
        self._writer = writer
        self._options = options
        self._flights: dict[anyio.Event, set[str]] = {}
        # One more than can be in flight, so that a freed slot finds a batch ready.
        self._room = anyio.Semaphore(workers + 1, fast_acquire=True)
        self.submitted: set[str] = set()
        """The records of a background import, in lower case."""

    @property
    def is_busy(self) -> bool:
        return bool(self._flights)

    async def launch(self, batch: Batch, encoder: Encoder, *, is_owed: bool) -> None:
        """`is_owed`: whether the write order has already been told of these rows."""
        if self._sender.failure:
            return
        records = {entry.record.lower() for entry in batch}
        if self._options.background and self._options.auto_number:
            self._check_background(records)
        rows = Counter(entry.record.lower() for entry in batch)
        rows = Counter([NUMBERED]) if self._options.auto_number else rows
        await self._room.acquire()
        if not is_owed:
            self._writer.owes(rows.elements())
        earlier = [
            done
            for done, others in self._flights.items()
            if self._options.auto_number or not records.isdisjoint(others)
        ]
        done = anyio.Event()
        self._flights[done] = records
        self.tasks.start(partial(self._fly, batch, encoder, rows, earlier, done))

    async def _fly(
        self,
        batch: Batch,
        encoder: Encoder,
        rows: Counter[str],
        earlier: list[anyio.Event],
        done: anyio.Event,
    ) -> None:
        try:
            for event in earlier:
                await event.wait()
            async with self._writer.turn(rows):
                await self._sender.send(batch, encoder)
        except (GeneratorExit, anyio.get_cancelled_exc_class()):
            raise
        except BaseException as error:
            self._sender.stop(error)
        finally:
            del self._flights[done]
            done.set()
            self._room.release()

    def _check_background(self, records: set[str]) -> None:
        if not records.isdisjoint(self.submitted):
            raise InputError(
                "A background import never says which ids it gave, so a record's later rows would "
                "become another record. Such an import needs each record's rows next to each other."
            )
        self.submitted |= records
