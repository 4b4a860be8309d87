"""The last stage of an import: it cuts rows into batches, and starts each when that is safe."""

from collections import Counter
from functools import partial

import anyio

from redcap_async.imports.entries import Batch
from redcap_async.imports.ledger import Ledger
from redcap_async.imports.sending.batcher import Batcher
from redcap_async.imports.sending.numbering import Numbering
from redcap_async.imports.sending.sender import Sender
from redcap_async.session.write_order import WritePlace
from redcap_async.transport.tasks import Tasks, breathe

_ROWS_A_BREATH = 512


class Dispatcher:
    """Owns an import's batches in flight, each of which is a task.

    Two batches that share a record never run at once, and the earlier goes first. A task's error
    becomes the ledger's failure.
    """

    def __init__(
        self,
        batcher: Batcher,
        sender: Sender,
        numbering: Numbering,
        ledger: Ledger,
        place: WritePlace,
        *,
        workers: int,
        rows_are_admitted: bool,
    ) -> None:
        """Unless `rows_are_admitted`, each batch waits its turn in the write order as a whole."""
        # Not a task group: the caller's generator is read meanwhile, and may hold one of its own.
        self.tasks = Tasks()
        self._batcher = batcher
        self._sender = sender
        self._numbering = numbering
        self._ledger = ledger
        self._place = place
        self._rows_are_admitted = rows_are_admitted
        self._flights: dict[anyio.Event, Counter[str]] = {}
        # There is one more than can be in flight, so that a freed slot finds a batch ready.
        self._room = anyio.Semaphore(workers + 1, fast_acquire=True)

    async def feed(self, entries: Batch) -> None:
        for count, entry in enumerate(entries, 1):
            if not count % _ROWS_A_BREATH:
                await breathe()
            for batch in self._batcher.add(entry):
                await self._start(batch)

    async def flush(self) -> None:
        for batch in self._batcher.finish():
            await self._start(batch)

    async def _start(self, batch: Batch) -> None:
        locks = self._numbering.locks(batch)
        if self._ledger.failure:
            if self._rows_are_admitted:
                self._place.finish(locks)
            return
        self._numbering.admit(batch)
        await self._room.acquire()
        earlier = [done for done, own in self._flights.items() if not own.keys().isdisjoint(locks)]
        done = anyio.Event()
        self._flights[done] = locks
        self.tasks.start(partial(self._fly, batch, earlier, done))

    async def _fly(self, batch: Batch, earlier: list[anyio.Event], done: anyio.Event) -> None:
        try:
            for event in earlier:
                await event.wait()
            locks = self._flights[done]
            for key in () if self._rows_are_admitted else locks.elements():
                while not self._place.admit_now(key):
                    await self._place.wait(key)
            try:
                await self._sender.send(batch)
            finally:
                self._place.finish(locks)
        except (GeneratorExit, anyio.get_cancelled_exc_class()):
            raise
        except BaseException as error:
            self._ledger.stop(error)
        finally:
            del self._flights[done]
            done.set()
            self._room.release()
