"""One rate limit for several processes."""

import contextlib
import sqlite3
import subprocess
import sys
import threading
import time

import anyio
import pytest

import redcap_async as ra
from redcap_async.testing import Faults
from redcap_async.transport import host, shared_window
from redcap_async.transport.rate_stores import Ask, default_file, stores_for
from tests.servers import free_port, needs_redis, redis_server, wait_until
from tests.support import on_both_loops, people
from tests.systems import UNDER_WINE, is_private

# The window is shortened, so that several go by.
WORKER = """
import sys, anyio
from redcap_async import AsyncRedcap
from redcap_async.transport import host, rate_limit, shared_window
host.WINDOW = rate_limit.WINDOW = shared_window.WINDOW = 1.0

async def main(url, token, store):
    async with AsyncRedcap(url, token, requests_per_minute=20, rate_limit_store=store) as redcap:
        # A first request loads code, which on a slow machine outlasts so short a window.
        await redcap.export_version()
        print(flush=True)
        sys.stdin.readline()
        async with anyio.create_task_group() as group:
            for _ in range(20):
                group.start_soon(redcap.export_version)

anyio.run(main, *sys.argv[1:4], backend=sys.argv[4])
"""


@pytest.fixture(params=["file", pytest.param("redis", marks=needs_redis)])
def store(request, tmp_path):
    with redis_server() if request.param == "redis" else contextlib.nullcontext() as url:
        yield url or str(tmp_path / "new" / "limit")


def test_four_processes_keep_the_limit_with_one_killed(
    redcap_sandbox, redcap_url, store, monkeypatch
):
    times, counters = [], redcap_sandbox._counters
    arrive = counters.arrive
    monkeypatch.setattr(counters, "arrive", lambda now: times.append(now) or arrive(now))
    command = [sys.executable, "-c", WORKER, redcap_url, redcap_sandbox.add_project(), store]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with contextlib.ExitStack() as stack:
        workers = [
            stack.enter_context(subprocess.Popen([*command, backend], **pipes))
            for backend in ["asyncio", "asyncio" if UNDER_WINE else "trio"] * 2
        ]
        for worker in workers:
            worker.stdout.readline()
        times.clear()
        for worker in workers:
            worker.stdin.close()
        wait_until(lambda: len(times) > 10, "The first requests")
        workers.pop().kill()
        assert [worker.wait() for worker in workers] == [0] * 3
    assert len(times) >= 60
    assert max(sum(start <= t < start + 1 for t in times) for start in times) <= 20


def test_a_lease_that_is_never_ended_runs_out(store):
    shared = stores_for(store, "a.invalid")[0]
    assert not shared.take(Ask("killed", 0.2, 1)).wait
    wait = shared.take(Ask("next", 60, 1)).wait
    assert 0 < wait <= 0.2
    assert not stores_for(store, "b.invalid")[0].take(Ask("other", 60, 1)).wait
    time.sleep(wait + 0.01)
    assert not shared.take(Ask("next", 60, 1)).wait


def test_racing_takers_get_exactly_the_limit(store):
    granted = []

    def race(name):
        shared = stores_for(store, "a.invalid")[0]
        granted.extend(n for n in range(20) if not shared.take(Ask(f"{name}/{n}", 60, 30)).wait)

    threads = [threading.Thread(target=race, args=[name]) for name in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(granted) == 30


async def test_a_ban_is_shared(sandbox, token, store):
    sandbox.faults = Faults(ban_above=0)
    for _ in range(2):
        host._hosts.clear()  # as in a new process
        async with sandbox.connect(token, rate_limit_store=store) as redcap:
            with pytest.raises(ra.BannedError, match="administrator"):
                await redcap.export_version()
    assert sandbox.traffic.requests == 1


async def served_at_once(sandbox, token, store):
    host._hosts.clear()
    before = sandbox.traffic.requests
    async with sandbox.connect(token, rate_limit_store=store, requests_per_minute=12) as redcap:
        with anyio.move_on_after(1):
            while True:
                await redcap.export_version()
    return sandbox.traffic.requests - before


async def test_without_redis_a_quarter_is_shared_through_a_file(sandbox, token):
    url = f"redis://:hunter2@127.0.0.1:{free_port()}"
    with pytest.warns(ra.RedcapWarning, match="this machine shares a quarter") as caught:
        assert [await served_at_once(sandbox, token, url) for _ in range(2)] == [3, 0]
    assert "hunter2" not in str([str(warning.message) for warning in caught])
    assert token.encode() not in default_file().read_bytes()
    assert is_private(default_file())


@pytest.mark.parametrize("kind", ["text", "database", "folder"])
async def test_without_the_file_a_quarter_is_kept_in_the_process(sandbox, token, tmp_path, kind):
    path = tmp_path if kind == "folder" else tmp_path / "mine"
    if kind == "text":
        path.write_text("my notes " * 50)
    elif kind == "database":
        sqlite3.connect(path).execute("CREATE TABLE mine (a)").connection.close()
    before = path.is_file() and path.read_bytes()
    with pytest.warns(ra.RedcapWarning, match="this process keeps to a quarter"):
        assert await served_at_once(sandbox, token, path) == 3
    assert (path.is_file() and path.read_bytes()) == before


@pytest.mark.parametrize("store", ["", "memcached://x", "redis://:hunter2@x:port"])
def test_a_store_that_makes_no_sense_is_refused(sandbox, store):
    with pytest.raises(ra.InputError, match="rate_limit_store") as raised:
        sandbox.connect(None, rate_limit_store=store)
    assert "hunter2" not in str(raised.value)


@pytest.fixture
def quick_beat(monkeypatch):
    monkeypatch.setattr(shared_window, "_BEAT", 0.05)
    monkeypatch.setattr(shared_window, "_REFILL", 0.1)


def leases_in(store, sandbox):
    probe = stores_for(store, sandbox._host)[0]
    return len(probe.take(Ask("probe", 0.001, 0, lists=True)).leases) - 1


@needs_redis
@on_both_loops
@pytest.mark.parametrize("is_idle", [True, False])
async def test_a_restarted_redis_gets_the_last_minute_again(
    sandbox, token, quick_beat, monkeypatch, is_idle
):
    if not is_idle:
        monkeypatch.setattr(shared_window, "_BEAT", 20)
    port = free_port()
    with redis_server(port=port) as url:
        redcap = sandbox.connect(token, rate_limit_store=url, requests_per_minute=12)
        for _ in range(5):
            await redcap.export_version()
    with redis_server(port=port):
        async with redcap:
            if not is_idle:
                await redcap.export_version()
            while leases_in(url, sandbox) < (5 if is_idle else 6):
                await anyio.sleep(0.02)


@needs_redis
@on_both_loops
async def test_a_call_goes_on_as_soon_as_redis_is_back(sandbox, token, quick_beat):
    port = free_port()
    with redis_server(port=port) as url:
        redcap = sandbox.connect(token, rate_limit_store=url, requests_per_minute=12)
        for _ in range(5):  # That is more than the quarter which is left without Redis.
            await redcap.export_version()
    with pytest.warns(ra.RedcapWarning, match="quarter"), anyio.move_on_after(0.2):
        await redcap.export_version()
    assert sandbox.traffic.requests == 5
    with redis_server(port=port), anyio.fail_after(10):
        async with redcap:
            await redcap.export_version()
        assert leases_in(url, sandbox) == 6


async def test_the_pace_follows_what_other_processes_have_sent(sandbox, token, store):
    others = {f"worker{n % 3}/{n}": 30 + n / 1000 for n in range(200)}
    stores_for(store, sandbox._host)[0].enter(others)
    async with sandbox.connect(token, rate_limit_store=store, requests_per_minute=300) as redcap:
        await redcap.import_records(people(1))
        # Four processes share some 95 requests over 30 seconds.
        assert redcap._api.channel.host.requests._gap == pytest.approx(4 * 30 / 95, rel=0.15)
