"""Streams and small writes share a few records, behind a gateway that gives up too soon."""

from contextlib import suppress
from itertools import count
from unittest.mock import patch

import anyio
import httpx

import redcap_async as ra
from redcap_async.testing import Sandbox
from redcap_async.transport import channel
from tests.chaos.loop import turns
from tests.chaos.network import seen_in
from tests.chaos.world import ID, World

_TURNS_A_SECOND = 40
_LONGEST = 3000


class _Clock:
    """Time that passes with the loop's turns, and so is the same for the same seed."""

    now = 0.0

    def monotonic(self):
        return self.now

    async def sleep(self, seconds):
        end = self.now + seconds
        while self.now < end:
            await turns(1)

    async def tick(self):
        while self.now < _LONGEST:
            await turns(1)
            self.now += 1 / _TURNS_A_SECOND
        raise AssertionError("writers wait for each other")


class _Gateway(httpx.AsyncBaseTransport):
    """Says 502 or 504 after a second, while the write goes on for most of another."""

    def __init__(self, stage, sandbox, clock, tasks):
        self.landed = []
        self._stage, self._clock, self._tasks = stage, clock, tasks
        self._share = stage.dice.choice([0, 0.1, 0.3])
        self._inner = sandbox._client_options({})["http_client"]._transport

    async def handle_async_request(self, request):
        await request.aread()
        stage, rows = self._stage, seen_in(request).rows
        stage.outcome.requests += 1
        if not (rows and stage.chance(self._share)):
            return await self._pass_on(request, rows, stage.dice.uniform(0, 0.2))
        stage.outcome.faults += 1
        self._tasks.start_soon(self._pass_on, request, rows, stage.dice.uniform(1.1, 1.7))
        await self._clock.sleep(1)
        return httpx.Response(stage.dice.choice([502, 504]))

    async def _pass_on(self, request, rows, seconds):
        await self._clock.sleep(seconds)
        self.landed += [(row[ID], int(row["mark"])) for row in rows]
        return await self._inner.handle_async_request(request)


async def order_scene(stage):
    dice, world, clock = stage.dice, World(Sandbox(), "classic"), _Clock()
    records = [f"s{n}" for n in range(dice.choice([2, 5, 12]))]
    marks, saved = count(1), []

    def new_row(record):
        """Marks rise in the order in which rows are read."""
        return {ID: record, "mark": next(marks), "age": "old" if stage.chance(0.05) else "1"}

    async def write(redcap, source, rows, **options):
        with suppress(ra.ImportIncompleteError):
            report = await redcap.import_records(source, **options)
            saved.extend((row[ID], row["mark"]) for row in rows if row[ID] in report.ids)

    async def small(redcap, most=2):
        rows = list(map(new_row, dice.sample(records, dice.randint(1, most))))
        await write(redcap, rows, rows)

    async def stream(redcap):
        rows, own = [], dice.sample(records, dice.randint(1, len(records)))

        def plain():
            for record in own:
                rows.append(new_row(record))
                yield rows[-1]

        async def slow():
            for row in plain():
                yield row
                await (small(redcap) if stage.chance(0.2) else turns(dice.randrange(30)))

        options = {"batch_size": dice.choice([None, 1, 3]), "only_changed": stage.chance(0.3)}
        options["on_invalid"] = dice.choice(["skip", "raise"])
        await write(redcap, dice.choice([plain, slow, slow])(), rows, **options)

    async def later(work, redcap, delay):
        await turns(delay)
        await work(redcap)

    with patch.object(channel, "time", clock), patch.object(anyio, "sleep", clock.sleep):
        try:
            async with anyio.create_task_group() as background:
                background.start_soon(clock.tick)
                gateway = _Gateway(stage, world.sandbox, clock, background)
                client = httpx.AsyncClient(transport=gateway, trust_env=False)
                retry = ra.RetryPolicy(dice.choice([1, 3, 5]), initial_wait=0)
                async with world.sandbox.connect(world.token, http_client=client, retry=retry) as r:
                    async with anyio.create_task_group() as group:
                        for work in [stream] * dice.randint(1, 3) + [small] * dice.randint(2, 8):
                            group.start_soon(later, work, r, dice.randrange(200))
                    assert not r._api.write_order, "a call left something behind"
                background.cancel_scope.cancel()
        except* AssertionError as errors:
            raise errors.exceptions[0] from None
    stored = {row[ID]: int(row["mark"]) for row in world.rows()}
    for record in records:
        landed = [mark for own, mark in gateway.landed if own == record]
        assert landed == sorted(landed), "writes to one record changed their order"
    assert all(stored[record] >= mark for record, mark in saved), "a saved value was undone"
