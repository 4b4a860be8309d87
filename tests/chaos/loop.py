"""An event loop on which the same seed always takes the same turns."""

import asyncio
import gc
import os
import random
from contextlib import suppress
from unittest.mock import patch

import anyio
import trio


def run(scene, stage, *, seed, on_trio):
    failures = []

    async def main():
        try:
            await scene(stage)
        except AssertionError as error:
            failures.append(error)

    collecting = gc.isenabled()
    gc.disable()  # a collection would close abandoned generators and files at any moment
    try:
        with (
            patch.object(anyio.to_thread, "run_sync", _without_a_thread),
            patch.object(os, "fsync", lambda _: None),  # slow, and no power fails here
            # Trio shuffles its tasks. These are the hooks that it keeps for Hypothesis.
            patch.object(trio._core._run, "_ALLOW_DETERMINISTIC_SCHEDULING", True),
            patch.object(trio._core._run, "_r", random.Random(seed)),
        ):
            trio.run(main) if on_trio else asyncio.run(main())
    except (asyncio.CancelledError, trio.Cancelled, trio.TrioInternalError) as error:
        if not failures:
            raise AssertionError("the caller's event loop was broken") from error
    finally:
        if collecting:
            gc.enable()
    if failures:
        raise failures[0]


async def turns(count):
    for _ in range(count):
        await anyio.lowlevel.checkpoint()


async def _without_a_thread(work, *args, abandon_on_cancel=False, **_):
    """A real thread would end at a different turn each time."""

    def finish_alone():
        with suppress(Exception):
            work(*args)

    await anyio.lowlevel.checkpoint()
    with anyio.CancelScope(shield=not abandon_on_cancel):
        try:
            await turns(2)
        except asyncio.CancelledError:
            # asyncio's own cancellation passes the shield, and leaves the thread running.
            asyncio.get_running_loop().call_soon(finish_alone)
            raise
        return work(*args)
