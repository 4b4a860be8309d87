"""Being a good citizen of the caller's event loop."""

import asyncio
import importlib
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from contextvars import Context, copy_context
from typing import TYPE_CHECKING, TypeVar, TypeVarTuple

import anyio
import sniffio
from anyio import to_thread
from anyio.abc import TaskGroup
from anyio.lowlevel import RunVar

from redcap_async.errors import warn, warnings_held

T = TypeVar("T")
Args = TypeVarTuple("Args")

_MOST_THREADS = 40
_threads: RunVar[anyio.CapacityLimiter] = RunVar("redcap_async threads")


async def in_thread(work: Callable[[*Args], T], *args: *Args) -> T:
    """Run blocking work on a thread of our own.

    The application may have all of anyio's default threads waiting for us, as FastAPI does with
    its `def` endpoints. The work's warnings are given once it is done, from the caller's task,
    since the thread's stack has no line of the user's to point to. If the work fails, only its
    error is given, since a warning that is turned into an error would hide it.
    """
    if (limiter := _threads.get(None)) is None:
        _threads.set(limiter := anyio.CapacityLimiter(_MOST_THREADS))
    with warnings_held() as held:
        result = await to_thread.run_sync(work, *args, limiter=limiter)
    for message in held:
        warn(message)
    return result


async def breathe(turns: int = 4) -> None:
    """Between slices of CPU work. A timer or a socket takes several turns to wake its task."""
    for _ in range(turns):
        await anyio.lowlevel.checkpoint()


async def load(module: str) -> None:
    """In a thread, since importing a large library would hold up the loop."""
    if sys.modules.get(module) is None:
        await in_thread(importlib.import_module, module)


@asynccontextmanager
async def task_group() -> AsyncIterator[TaskGroup]:
    """Raises the first error itself, so that callers never need `except*`."""
    try:
        async with anyio.create_task_group() as group:
            yield group
        return
    except BaseExceptionGroup as errors:
        first = errors.exceptions[0]
    raise first  # outside the handler, so the group is not its context


class Task:
    """Work that runs outside the caller's cancel scopes. It must catch its own errors."""

    def __init__(
        self, work: Callable[[], Awaitable[None]], running: set["Task"], context: Context
    ) -> None:
        self.done = anyio.Event()
        self._scope = anyio.CancelScope()
        self._running = running
        if sniffio.current_async_library() == "trio":
            spawn = importlib.import_module("trio").lowlevel.spawn_system_task
            spawn(self._run_on_trio, work, context=context)
        else:
            # A callback, because a task that is cancelled before it starts never runs its body.
            self._native = asyncio.create_task(self._run(work), context=context)
            self._native.add_done_callback(lambda _: self._ended())
        running.add(self)

    async def stop(self) -> None:
        await _stop([self])

    async def _run(self, work: Callable[[], Awaitable[None]]) -> None:
        with self._scope:
            await work()

    async def _run_on_trio(self, work: Callable[[], Awaitable[None]]) -> None:
        try:
            await self._run(work)
        finally:
            self._ended()

    def _ended(self) -> None:
        self._running.discard(self)
        self.done.set()


class Tasks:
    """Tasks that their owner ends, from any task and at any time.

    A task group cannot do that. Held while the caller's own generator yields, or closed from
    another task, it cancels the caller.
    """

    def __init__(self) -> None:
        self._running: set[Task] = set()

    def start(self, work: Callable[[], Awaitable[None]], context: Context | None = None) -> Task:
        """Work that serves more than the present caller is given an empty `context`."""
        return Task(work, self._running, copy_context() if context is None else context)

    async def wait(self) -> None:
        while self._running:
            await next(iter(self._running)).done.wait()

    async def stop(self) -> None:
        await _stop(list(self._running))


async def _stop(tasks: list[Task]) -> None:
    # With nothing left there is no await, so this also works while the loop shuts down.
    if running := [task for task in tasks if not task.done.is_set()]:
        for task in running:
            task._scope.cancel()
        with anyio.CancelScope(shield=True):
            for task in running:
                await task.done.wait()


class AsyncOnly:
    """Says what is wrong with a plain `with`. Type checkers still see no such method."""

    if not TYPE_CHECKING:

        def __enter__(self):
            raise TypeError("This is asynchronous. Use `async with`, inside an `async def`.")

        def __exit__(self, *exc_info):
            pass
