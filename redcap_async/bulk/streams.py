"""The `async with` block that every stream_ method returns."""

from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager
from typing import Generic, Self, TypeVar

import anyio

from redcap_async.errors import InputError
from redcap_async.transport.tasks import AsyncOnly, Task, Tasks
from redcap_async.transport.telemetry import call_span

T = TypeVar("T")
Opener = Callable[[], AbstractAsyncContextManager[AsyncIterator[list[T]]]]


class Stream(AsyncOnly, Generic[T]):
    """The items of each list in turn. One of the session's tasks makes the lists, on demand.

    The reader holds no cancel scope and no generator of ours, so it may stop whenever it likes.
    """

    def __init__(self, tasks: Tasks, opener: Opener[T]) -> None:
        self.name = "stream"
        """Of its span."""
        self._tasks = tasks
        self._opener = opener
        self._task: Task | None = None
        self._items: list[T] = []
        self._end: BaseException | None = None

    async def __aenter__(self) -> Self:
        if self._task:
            raise InputError("A stream can be opened only once. Call the method again.")
        self._wanted, self._news = anyio.Event(), anyio.Event()
        self._task = self._tasks.start(self._produce)
        try:
            await self._news.wait()
            if self._end:
                raise self._end
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        self._items = []
        self._end = InputError("The stream is closed. Read it inside its `async with` block.")
        if self._task:
            await self._task.stop()

    def __aiter__(self) -> Self:
        if not self._task:
            raise InputError("Open the stream first: `async with ... as rows: async for row in`.")
        return self

    async def __anext__(self) -> T:
        while not self._items:
            if self._end:  # each time: a failed stream must never look finished
                raise self._end
            self._wanted.set()
            await self._news.wait()
        return self._items.pop()

    async def _produce(self) -> None:
        end: BaseException = InputError("The session was closed before the stream was finished.")
        try:
            with call_span(self.name):
                await self._hand_over()
            end = StopAsyncIteration()
        except (GeneratorExit, anyio.get_cancelled_exc_class()):
            raise
        except BaseException as error:
            end = error
        finally:
            self._end = self._end or end
            self._news.set()

    async def _hand_over(self) -> None:
        async with self._opener() as lists:
            await self._until_wanted()
            async for items in lists:
                self._items = [] if self._end else items[::-1]
                del items  # or it would stay in memory while the next list is made
                await self._until_wanted()

    async def _until_wanted(self) -> None:
        self._news.set()
        self._wanted, self._news = anyio.Event(), anyio.Event()
        await self._wanted.wait()
