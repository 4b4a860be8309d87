"""However a stream ends, its caller goes on. Each test runs on asyncio and on Trio."""

import gc
import subprocess
import sys

import anyio
import pytest

import redcap_async as ra
from redcap_async.testing import Faults
from tests.support import NO_WAIT, people
from tests.systems import UNDER_WINE

STREAMS = {
    "records": lambda redcap: redcap.stream_records(batch_size=1),
    "report": lambda redcap: redcap.stream_report(1),
    "log": lambda redcap: redcap.stream_logging(),
}


@pytest.fixture(params=["asyncio", "trio"])
def run(request, sandbox):
    """Runs a function of a session, which is opened without `async with`."""

    async def main(scenario):
        redcap = sandbox.connect(sandbox.add_project(), retry=NO_WAIT)
        await redcap.import_records(people(20, start=3))
        with anyio.fail_after(30):
            await scenario(redcap)
            await anyio.sleep(0.01)  # a leaked cancellation would strike here
            await redcap.aclose()
        assert not redcap._api.channel.tasks._running

    return lambda scenario: anyio.run(main, scenario, backend=request.param)


async def rows_of(stream):
    async with stream as rows:
        async for row in rows:
            yield row


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.parametrize("name", STREAMS)
def test_a_loop_may_break_out_of_a_generator_that_holds_a_stream(run, name):
    async def scenario(redcap):
        async for _ in rows_of(STREAMS[name](redcap)):
            break
        gc.collect()
        await anyio.sleep(0.01)
        assert await redcap.export_version()

    run(scenario)


@pytest.mark.parametrize("name", STREAMS)
def test_another_task_may_close_a_stream(run, name):
    async def scenario(redcap):
        rows = rows_of(STREAMS[name](redcap))
        await anext(rows)

        async def close():  # older anyio starts only true coroutines
            await rows.aclose()

        async with anyio.create_task_group() as group:
            group.start_soon(close)
        assert not redcap._api.channel.tasks._running

    run(scenario)


@pytest.mark.parametrize("closing", ["stream", "session"])
def test_a_waiting_reader_hears_that_it_was_closed(run, sandbox, closing):
    async def scenario(redcap):
        stream = redcap.stream_records()
        rows = await stream.__aenter__()
        sandbox.faults = Faults(stall=1)

        async def read():
            with pytest.raises(ra.InputError, match="closed"):
                async for _ in rows:
                    pass

        async with anyio.create_task_group() as group:
            group.start_soon(read)
            await anyio.sleep(0.02)
            await (redcap.aclose() if closing == "session" else stream.__aexit__(None, None, None))

    run(scenario)


def test_a_read_that_times_out_loses_no_row(run, sandbox):
    async def scenario(redcap):
        expected, found = await redcap.export_records(), []
        sandbox.faults = Faults(stall=1, stall_seconds=0.01)
        async with redcap.stream_records(batch_size=2) as rows:
            while len(found) < len(expected):
                with anyio.move_on_after(0.002):
                    found.append(await anext(rows))
        assert found == expected

    run(scenario)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_an_import_that_is_fed_by_a_stream_reports_an_invalid_row(run, sandbox):
    async def scenario(redcap):
        async def spoilt():
            async for row in rows_of(redcap.stream_records(batch_size=1)):
                yield row | {"pulse": "fast"} if row["study_id"] == "9" else row

        target = redcap.with_token(sandbox.add_project(records=False))
        with pytest.raises(ra.ImportIncompleteError) as raised:
            await target.import_records(spoilt(), batch_size=2)
        assert [rejection.record for rejection in raised.value.report.rejected] == ["9"]

    run(scenario)


ABANDONED = """
import sys, anyio
from redcap_async.testing import Sandbox

async def rows(redcap):
    async with redcap.stream_records(batch_size=1) as stream:
        async for row in stream:
            yield row

async def main():
    global kept
    sandbox = Sandbox()
    kept = rows(sandbox.connect(sandbox.add_project()))
    print((await anext(kept))["study_id"])

anyio.run(main, backend=sys.argv[1])
"""


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_a_stream_that_is_never_closed_ends_quietly_with_the_loop(backend):
    if backend == "trio" and UNDER_WINE:
        pytest.skip("Trio needs a socket call that Wine lacks")
    command = [sys.executable, "-c", ABANDONED, backend]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (done.stdout, done.stderr) == ("1\n", "")
