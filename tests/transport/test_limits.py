import asyncio
import threading

import httpx
import pytest

import redcap_async as ra
from redcap_async.testing import Faults
from redcap_async.transport.host import RateWindow
from tests.support import TOKEN, is_batch, people, session, tapped


def through(handler, **options):
    return session(http_client=httpx.AsyncClient(transport=httpx.MockTransport(handler)), **options)


def test_no_window_exceeds_the_limit_over_sessions_threads_and_loops(clock):
    times = []

    def handler(request):
        times.append(clock.now)
        return httpx.Response(500 if len(times) % 3 == 0 else 200, text="15.2.1")

    async def calls():
        async with through(handler, requests_per_minute=10) as redcap:
            for _ in range(6):
                await redcap.with_token("B" * 32).export_version()

    asyncio.run(calls())
    assert sum(clock.sleeps) == 0, "a small job is not slowed"
    for _ in range(3):
        thread = threading.Thread(target=lambda: asyncio.run(calls()))
        thread.start()
        thread.join()
    assert len(times) == 35
    assert max(sum(start <= t < start + 60 for t in times) for start in times) == 10


def test_the_window_is_exact_under_racing_threads():
    window, admitted = RateWindow(), []

    def race():
        admitted.extend(1 for _ in range(500) if window.try_start(700) == 0)

    threads = [threading.Thread(target=race) for _ in range(8)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(admitted) == 700


async def test_concurrency_is_shared_with_siblings(sandbox, token):
    other = sandbox.add_project(records=False)
    sandbox.faults = Faults(seconds_per_cell=0.001)
    async with sandbox.connect(token, concurrency=3) as redcap:
        await asyncio.gather(
            redcap.import_records(people(20), batch_size=1),
            redcap.with_token(other).import_records(people(20), batch_size=1),
        )
    assert sandbox.traffic.peak_concurrency == 3


async def test_a_short_call_waits_for_one_slot_not_for_the_job(sandbox, token, redcap):
    await redcap.import_records(people(30))
    gate = asyncio.Semaphore(0)

    async def hold(form, send):
        if is_batch(form):
            await gate.acquire()

    shared, tap = tapped(sandbox, token, hold)
    job = asyncio.create_task(shared.export_records(batch_size=1))
    while len(tap.batches) < 4:
        await asyncio.sleep(0)
    short = asyncio.create_task(shared.export_version())
    await asyncio.sleep(0)
    gate.release()
    await short
    assert [form["content"] for form in tap.forms[2:7]] == ["record"] * 4 + ["version"]
    for _ in range(30):
        gate.release()
    assert len(await job) == 30


@pytest.mark.parametrize("status", [429, 503])
async def test_a_busy_server_slows_the_whole_session_which_recovers(clock, status):
    active, seen = 0, []

    async def handler(request):
        nonlocal active
        seen.append((clock.now, active := active + 1))
        first = len(seen) == 1
        for _ in range(0 if first else 20):
            await asyncio.sleep(0)
        active -= 1
        return httpx.Response(status if first else 200, text="15.2.1", headers={"retry-after": "5"})

    async with through(handler) as redcap:
        await asyncio.gather(*(redcap.export_version() for _ in range(60)))
    early = [busy for at, busy in seen if at < 1005]
    later = [busy for at, busy in seen if at >= 1005]
    assert len(early) <= 4
    assert max(later[:3]) <= 2
    assert max(later) == 4


async def test_a_ban_stops_every_session_to_that_host(sandbox, token, clock):
    sandbox.faults = Faults(ban_above=8)
    async with sandbox.connect(token, concurrency=1) as first, sandbox.connect(token) as second:
        with pytest.raises(ra.ImportIncompleteError) as raised:
            await first.import_records(people(50), batch_size=1, validate=False)
        assert isinstance(raised.value.__cause__, ra.BannedError)
        assert raised.value.report.count == len(sandbox.records(token)) == 6
        with pytest.raises(ra.BannedError, match="administrator"):
            await second.export_version()
        assert sandbox.traffic.requests == 9
        sandbox.faults = Faults()
        clock.now += 601
        assert await second.export_version()


async def test_a_bad_token_stops_its_own_work_only(sandbox, redcap):
    bad = redcap.with_token(TOKEN)
    results = await asyncio.gather(
        *(bad.export_version() for _ in range(30)), return_exceptions=True
    )
    assert all(isinstance(result, ra.AuthenticationError) for result in results)
    assert sandbox.traffic.requests <= 4
    assert await redcap.export_version()


async def test_arrays_past_phps_limit_are_never_sent(mocked, respx_mock):
    with pytest.raises(ra.InputError, match="at most 899"):
        await mocked.export_project_xml(records=range(1000))
    assert not respx_mock.calls
