"""Being a good citizen of the caller's event loop."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import anyio
from anyio.abc import TaskGroup


async def breathe(turns: int = 4) -> None:
    """Between slices of CPU work. A timer or a socket takes several turns to wake its task."""
    for _ in range(turns):
        await anyio.lowlevel.checkpoint()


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
