"""Small calls, as a service makes them."""

import asyncio

import redcap_async as ra

_INVALID = 5


def reads(job):
    async def work(redcap):
        numbers = range(1, job.study.records + 1)
        return await asyncio.gather(*(redcap.export_records(records=n) for n in numbers))

    assert job.ours(work) == [[row] for row in job.rows()]


def writes(job):
    rows = list(job.rows())
    for row in rows[:_INVALID]:
        row["field_0001"] = "many"

    async def work(redcap):
        calls = (redcap.import_records([row]) for row in rows)
        return await asyncio.gather(*calls, return_exceptions=True)

    failed = [isinstance(result, ra.ImportIncompleteError) for result in job.ours(work)]
    assert failed == [True] * _INVALID + [False] * (len(rows) - _INVALID)
    job.check_import(rows[_INVALID:])
