"""The first stage of an import, and the only one at which its rows wait for other imports."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from redcap_async.formats.key_columns import record_key
from redcap_async.imports.entries import Batch
from redcap_async.imports.ledger import Ledger, Witness
from redcap_async.imports.loop import Stage
from redcap_async.session.write_order import WritePlace


class InOrder:
    """Hands on each sound row when the write order admits it. The others leave their queues."""

    def __init__(self, following: Stage, ledger: Ledger, place: WritePlace) -> None:
        self._following = following
        self._ledger = ledger
        self._place = place

    async def feed(self, entries: Batch) -> None:
        place, sound, admitted = self._place, self._ledger.still_to_send(entries), Batch()
        if len(sound) < len(entries):
            place.skip((_keys(entries) - _keys(sound)).elements())
        for entry in sound:
            while not place.admit_now(entry.key):
                if place.must_flush(entry.key):
                    await self._following.feed(admitted)
                    await self._following.flush()
                    admitted = Batch()
                await place.wait(entry.key)
            admitted.append(entry)
        await self._following.feed(admitted)

    async def flush(self) -> None:
        await self._following.flush()


class JoinAsEntered(Witness):
    """Has the rows of a file or a frame join their queues, as each piece is checked."""

    def __init__(self, place: WritePlace) -> None:
        self._place = place

    def entered(self, records: Sequence[str]) -> None:
        self._place.join(map(record_key, records))


class StreamInOrder(InOrder):
    """Has a stream's rows join their queues the moment that it gives them up.

    No row stays there unadmitted while the stream is awaited, since the stream may itself be
    waiting for a write to that record.
    """

    def __init__(
        self, following: Stage, ledger: Ledger, place: WritePlace, id_in: Callable[[Any], str]
    ) -> None:
        super().__init__(following, ledger, place)
        self._id_in = id_in
        self._unfed: Counter[str] = Counter()

    def read(self, row: Any) -> None:
        key = record_key(self._id_in(row))
        self._unfed[key] += 1
        self._place.join([key])

    async def feed(self, entries: Batch) -> None:
        self._unfed -= _keys(entries)
        await super().feed(entries)

    async def piece_done(self, read_since: Sequence[Any], *, is_hurried: bool) -> None:
        # Rows that a resumed import keeps back get here unfed. They join again when they are fed.
        newer = Counter(record_key(self._id_in(row)) for row in read_since)
        self._place.skip((self._unfed - newer).elements())
        self._unfed = newer
        if is_hurried:
            await self.flush()


def _keys(entries: Batch) -> Counter[str]:
    return Counter(entry.key for entry in entries)
