"""Small calls, as a service makes them."""

import asyncio
import time

import orjson

import redcap_async as ra

CALLS = 500
IN_TURN = 100
INVALID = 5
# Fewer than the rate limit allows in a minute.
WARM_READS = 250


def reads_in_turn(job):
    async def work(redcap):
        return [(await redcap.export_records(records=n))[0] for n in range(1, IN_TURN + 1)]

    assert job.ours(work) == list(job.rows(IN_TURN))


def writes_in_turn(job):
    rows = list(job.rows())

    async def work(redcap):
        for row in rows:
            await redcap.import_records([row])

    job.ours(work)
    job.check_import()


def reads_at_once(job):
    async def work(redcap):
        return await asyncio.gather(*(redcap.export_records(records=n + 1) for n in range(CALLS)))

    assert job.ours(work) == [[row] for row in job.rows(CALLS)]


def writes_at_once(job):
    rows = list(job.rows(CALLS))
    for row in rows[job.records :]:
        row["field_0001"] = "many"

    async def work(redcap):
        calls = (redcap.import_records([row]) for row in rows)
        return await asyncio.gather(*calls, return_exceptions=True)

    failed = [isinstance(result, ra.ImportIncompleteError) for result in job.ours(work)]
    assert failed == [False] * job.records + [True] * INVALID
    job.check_import()


def read_beside_bulk(job):
    async def work(redcap):
        await redcap.export_records(records=1)
        jobs = asyncio.gather(*(redcap.download_records(job.folder / f"{n}.csv") for n in range(3)))
        waits = []
        for _ in range(10):
            await asyncio.sleep(0.7)
            start = time.perf_counter()
            assert await redcap.export_records(records=2)
            waits.append(time.perf_counter() - start)
        assert not jobs.done()
        await jobs
        return max(waits)

    job.result["wait"] = job.ours(work)


def our_warm_read(job):
    async def work(redcap):
        await redcap.export_records(records=1)
        start = time.process_time()
        for n in range(WARM_READS):
            (row,) = await redcap.export_records(records=n + 1)
        return time.process_time() - start, row

    note_warm_reads(job, *job.ours(work))


def pycap_warm_read(job):
    project = job.pycap()
    project.export_records(records=["1"])
    start = time.process_time()
    for n in range(WARM_READS):
        (row,) = project.export_records(records=[str(n + 1)])
    note_warm_reads(job, time.process_time() - start, row)


def note_warm_reads(job, cpu, last):
    assert orjson.dumps(last) == orjson.dumps(list(job.rows(WARM_READS))[-1])
    job.result["each"] = 1000 * cpu / WARM_READS
