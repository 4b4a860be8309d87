"""A service under steady load, on a clock that skips the waiting."""

from dataclasses import replace
from types import SimpleNamespace

import anyio
import pytest
import trio
from trio.testing import MockClock

from redcap_async.session import design_memory
from redcap_async.transport import channel, host, rate_limit, slots
from redcap_async.transport.api import reading
from redcap_async.transport.rate_limit import even_gap
from tests.support import is_batch, on_both_loops, people, tapped


@pytest.fixture
def served(sandbox, token, monkeypatch):
    """Returns a function that runs `work(redcap)`, and returns when each request was sent."""
    for module in (host, slots, channel, rate_limit, design_memory):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=trio.current_time))
    times = []

    async def far_away(form, send):
        times.append(trio.current_time())
        await anyio.sleep(0.05)

    async def main(work):
        async with tapped(sandbox, token, far_away, requests_per_minute=300)[0] as redcap:
            await redcap.import_records(people(1))
            await work(redcap)

    def run(work):
        trio.run(main, work, clock=MockClock(autojump_threshold=0))
        assert all(late - early >= 60 for early, late in zip(times, times[300:], strict=False))
        return times

    return run


async def longest_read(redcap, *, a_second, seconds):
    waits = []

    async def read():
        began = trio.current_time()
        assert await redcap.export_records(records=1, fields="name")
        waits.append(trio.current_time() - began)

    async with anyio.create_task_group() as group:
        for _ in range(a_second * seconds):
            group.start_soon(read)
            await anyio.sleep(1 / a_second)
    return max(waits)


def test_steady_reads_never_freeze(served):
    async def work(redcap):
        assert await longest_read(redcap, a_second=10, seconds=70) < 1

    assert len(served(work)) > 300


def test_reads_go_on_beside_bulk_work_that_uses_its_whole_share(served):
    async def bulk(redcap):
        api = replace(redcap._api, bulk=True)
        while True:
            await api.text(reading("version"), r".+")

    async def work(redcap):
        async with anyio.create_task_group() as group:
            for _ in range(4):
                group.start_soon(bulk, redcap)
            assert await longest_read(redcap, a_second=2, seconds=70) < 3.5
            group.cancel_scope.cancel()

    assert len(served(work)) > 400


def test_a_lone_call_does_not_wait_for_a_window_that_is_nearly_full(served):
    async def work(redcap):
        for _ in range(280):
            await redcap.export_version()
        assert await longest_read(redcap, a_second=1, seconds=1) < 0.3

    times = served(work)
    assert times[-1] - times[0] < 15


def test_the_gap_allows_for_a_burst_that_runs_out_late():
    assert even_gap([30.0] * 5, 10) == 0
    assert even_gap([1.0] + [50.0] * 7, 10) == 50 / 4


@on_both_loops
@pytest.mark.parametrize(("has_small_calls", "most"), [(False, 4), (True, 3)])
async def test_bulk_work_leaves_small_calls_a_connection(sandbox, token, has_small_calls, most):
    in_flight, counts = [], []

    async def slow(form, send):
        if is_batch(form):
            in_flight.append(form)
            counts.append(len(in_flight))
            await anyio.sleep(0.02)
            in_flight.remove(form)

    async with sandbox.connect(token) as other:
        await other.import_records(people(12))
    async with tapped(sandbox, token, slow)[0] as redcap:
        if has_small_calls:
            await redcap.import_records(people(1))
        await redcap.export_records(batch_size=1)
    assert max(counts) == most
