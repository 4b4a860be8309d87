"""Runs jobs concurrently and hands over their results in order."""

from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import anyio
from anyio.abc import TaskGroup

from redcap_async.transport.tasks import task_group

J = TypeVar("J")
T = TypeVar("T")

# The event is set when the reader wants this job's result. Waiting for it before parsing
# keeps the look-ahead as bytes, which are several times smaller than rows.
Worker = Callable[[J, anyio.Event], Awaitable[T]]


@dataclass
class _Job(Generic[T]):
    """One running job, and its result until the reader takes it."""

    turn: anyio.Event = field(default_factory=anyio.Event)
    done: anyio.Event = field(default_factory=anyio.Event)
    result: list[T] = field(default_factory=list)


class _Results(Generic[J, T]):
    """Owns the jobs that run or wait to be read.

    Results come out in the jobs' order, and the first error ends them all.
    """

    def __init__(self, group: TaskGroup, jobs: Iterable[J], work: Worker[J, T], ahead: int) -> None:
        self._group = group
        self._jobs = iter(jobs)
        self._work = work
        self._ahead = ahead
        self._running: deque[_Job[T]] = deque()
        self._error: Exception | None = None

    def __aiter__(self) -> "_Results[J, T]":
        return self

    async def __anext__(self) -> T:
        self._fill()
        if not self._error and not self._running:
            raise StopAsyncIteration
        if not self._error:
            self._running[0].turn.set()
            await self._running[0].done.wait()
        if self._error:
            raise self._error
        result = self._running.popleft().result.pop()
        self._fill()
        return result

    def stop(self, error: Exception) -> None:
        self._error = self._error or error
        for job in self._running:
            job.done.set()

    def _fill(self) -> None:
        while len(self._running) < self._ahead and not self._error:
            for task in self._jobs:
                self._running.append(_Job())
                self._group.start_soon(self._run, task, self._running[-1])
                break
            else:
                return

    async def _run(self, task: J, job: _Job[T]) -> None:
        try:
            job.result.append(await self._work(task, job.turn))
        except Exception as error:
            # Raised to the reader at its next step, not by cancelling whatever it is doing.
            self.stop(error)
        job.done.set()


@asynccontextmanager
async def in_order(
    jobs: Iterable[J], work: Worker[J, T], *, ahead: int
) -> AsyncIterator[AsyncIterator[T]]:
    """At most `ahead` jobs run or wait to be read, so a slow reader slows the work."""
    async with task_group() as group:
        results = _Results(group, jobs, work, ahead)
        try:
            yield results
        finally:
            group.cancel_scope.cancel()


async def gather(*calls: Callable[[], Awaitable[Any]]) -> list[Any]:
    async with in_order(calls, lambda call, _: call(), ahead=len(calls)) as results:
        return [result async for result in results]
