"""Reading a stream in the caller's task, for an import that runs in another.

A generator has to stay in its caller's task, since it may hold a task group or a cursor. But the
import must be able to send the rows that it has while the generator waits for something, which
may be a later write to one of those records.
"""

from collections.abc import AsyncGenerator, AsyncIterable, Awaitable, Callable, Sequence
from typing import Any, Protocol

import anyio

from redcap_async.files.readers.source import Cutter, Piece
from redcap_async.transport.tasks import Tasks, breathe

_END = object()


class Listener(Protocol):
    """Follows a stream's rows on their way into the import."""

    def read(self, row: Any) -> None:
        """The stream has just given up this row."""

    async def piece_done(self, read_since: Sequence[Any], *, is_hurried: bool) -> None:
        """The import has dealt with a piece. This runs in its task."""


class Relay:
    """Owns a stream, and hands its rows from one task to the other, a piece at a time.

    The stream is read only while a piece is being filled, so no more of it is used up than that.
    """

    def __init__(self, stream: Any, listener: Listener) -> None:
        self._stream = stream
        self._listener = listener
        self._rows: Any = None
        self._count = 0
        self._filling: Cutter | None = None
        self._is_hurried = self._has_ended = self._is_over = False
        self._stream_error: Exception | None = None
        self._changed = anyio.Event()

    async def run(self, work: Callable[[], Awaitable[None]]) -> None:
        """Read the stream here, while `work` takes its `pieces` in another task."""
        tasks, errors = Tasks(), list[BaseException]()

        async def guarded() -> None:
            try:
                await work()
            except (GeneratorExit, anyio.get_cancelled_exc_class()):
                raise
            except BaseException as error:
                errors.append(error)
            finally:
                self._is_over = True
                self._notify()

        tasks.start(guarded)
        try:
            while not self._is_over:
                await (self._fill(self._filling) if self._filling else self._changed.wait())
        finally:
            await tasks.stop()
        if errors:
            raise errors[0]

    def hurry(self) -> None:
        """Have the rows that were read so far handed over, though their piece is not full."""
        self._is_hurried = True
        self._notify()

    async def pieces(self, cutter: Cutter) -> AsyncGenerator[Piece, None]:
        is_last = False
        while not is_last:
            self._filling = None if self._has_ended else cutter
            self._notify()
            while self._filling and not self._is_hurried:
                await self._changed.wait()
            if self._stream_error:
                raise self._stream_error
            is_last, is_hurried, self._is_hurried = self._has_ended, self._is_hurried, False
            if cutter.rows:
                yield cutter.take()
            await self._listener.piece_done(cutter.rows, is_hurried=is_hurried)
            await breathe()

    async def _fill(self, cutter: Cutter) -> None:
        try:
            is_full = False
            while not (is_full or self._is_over) and (row := await self._next()) is not _END:
                self._count += 1
                is_full = cutter.add(self._count, row)
                if not self._is_over:
                    self._listener.read(cutter.rows[-1])
            self._has_ended = not is_full
        except Exception as error:
            self._stream_error, self._has_ended = error, True
        self._filling = None
        self._notify()

    async def _next(self) -> Any:
        is_async = isinstance(self._stream, AsyncIterable)
        if self._rows is None:
            self._rows = aiter(self._stream) if is_async else iter(self._stream)
        return await anext(self._rows, _END) if is_async else next(self._rows, _END)

    def _notify(self) -> None:
        self._changed.set()
        self._changed = anyio.Event()
