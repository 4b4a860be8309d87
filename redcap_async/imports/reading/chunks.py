"""The two ways in which a source's text is held, behind one interface."""

from collections.abc import AsyncGenerator, Callable, Sequence
from contextlib import aclosing
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from redcap_async.files.readers.source import PieceSize, Source
from redcap_async.imports.entries import Batch, JsonBlock, Wire
from redcap_async.transport.tasks import in_thread
from redcap_async.values.chunk import Chunk, RowChunk
from redcap_async.values.normalise import Normaliser

T = TypeVar("T")

# So few rows are not worth a worker thread.
_FEW_ROWS = 5


class Held(Protocol):
    """A chunk, with the knowledge of how to work on it and how to encode it."""

    @property
    def chunk(self) -> Chunk: ...

    async def run(self, work: Callable[[], T]) -> T:
        """Do some work on the chunk, in the thread where that is safe and quick."""

    def entries(self, start: int, wire: Wire) -> Batch:
        """Encode the rows, of which the first has the position `start`. Call it through `run`."""


class Chunks(Protocol):
    """Reads a source as chunks of text under the project's names. Each reading cuts it alike."""

    def read(self, *, again: bool) -> AsyncGenerator[Held, None]: ...

    def stranded_ids(self) -> list[str]:
        """After a failure, return the ids of rows that were read and are in no chunk, once."""


class Observer:
    """Is shown rows as they come in. This one does nothing, and a checkpoint has its own."""

    needs_raw_rows = False
    """Whether it overrides `saw`, so that the source must be read as rows."""

    async def saw(self, numbers: Sequence[int], rows: Sequence[Any]) -> None:
        """These are rows as the source gave them."""

    async def saw_the_end(self) -> None:
        """The source has no more rows."""

    def encoded(self, entries: Batch, chunk: Chunk) -> None:
        """These entries were just made from that chunk."""


@dataclass(frozen=True, repr=False)
class _HeldRows:
    """Its rows may be the caller's own dicts, so it is worked on at once, with no await."""

    chunk: RowChunk

    async def run(self, work: Callable[[], T]) -> T:
        return work()

    def entries(self, start: int, wire: Wire) -> Batch:
        positions = range(start, start + len(self.chunk.numbers))
        return list(map(JsonBlock(wire).add, positions, self.chunk.numbers, self.chunk.rows))


class RowChunks:
    """Reads any source, a row at a time."""

    def __init__(
        self, source: Source, size: PieceSize, normaliser: Normaliser, observer: Observer
    ) -> None:
        self._source = source
        self._size = size
        self._normaliser = normaliser
        self._observer = observer
        self._in_hand: list[Any] = []

    async def read(self, *, again: bool) -> AsyncGenerator[Held, None]:
        is_first = True
        async with aclosing(self._source.pieces(self._size)) as pieces:
            async for numbers, rows in pieces:
                self._in_hand = rows
                await self._observer.saw(numbers, rows)
                chunk = await self._as_text(numbers, rows, again=again, is_first=is_first)
                is_first, self._in_hand = False, []
                yield _HeldRows(chunk)
        await self._observer.saw_the_end()

    def stranded_ids(self) -> list[str]:
        rows, self._in_hand = [*self._in_hand, *self._source.take_stranded()], []
        return list(map(self._normaliser.id_in, rows))

    async def _as_text(
        self, numbers: list[int], rows: list[Any], *, again: bool, is_first: bool
    ) -> RowChunk:
        normaliser = self._normaliser
        if again and not normaliser.changed_any:
            return RowChunk(numbers, list(rows), originals=rows)
        known = len(normaliser.rejected)
        if (normaliser.changed_any or is_first) and len(rows) > _FEW_ROWS:
            # Turning Python values into text is slow enough to stall the loop.
            chunk = await in_thread(normaliser.chunk, numbers, rows)
        else:
            chunk = normaliser.chunk(numbers, rows)
        if again:
            del normaliser.rejected[known:]  # The first reading has already found these.
        return chunk
