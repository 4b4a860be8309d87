"""Calls that share a session wait for each other where they must, and nowhere else."""

import asyncio

import anyio
import httpx
import pytest

import redcap_async as ra
from tests.session.test_small_calls import Gate, together, warm, write
from tests.support import BASELINE, is_import, people, sent_rows

PATIENT = ra.RetryPolicy(initial_wait=8)


def records_in(form):
    return [row["study_id"] for row in sent_rows(form)] if is_import(form) else []


def is_merged(form):
    return len(records_in(form)) > 1


async def settle():
    for _ in range(200):
        await asyncio.sleep(0)


async def test_a_caller_that_is_cancelled_leaves_the_shared_request_to_the_others(sandbox, token):
    gate = Gate(is_merged)
    redcap, tap = await warm(sandbox, token, gate, concurrency=1)
    calls = {str(n): asyncio.ensure_future(write(redcap, n, pulse=70)) for n in range(2, 8)}
    await gate.until_holding()
    calls.pop(records_in(tap.forms[-1])[0]).cancel()
    await settle()
    gate.opened.set()
    assert [report.ids for report in await asyncio.gather(*calls.values())] == [[n] for n in calls]


async def test_a_request_that_nobody_waits_for_gives_up_its_slot(sandbox, token):
    gate = Gate(lambda form: records_in(form) == ["2"])
    redcap, _ = await warm(sandbox, token, gate, concurrency=1)
    call = asyncio.ensure_future(write(redcap, 2, pulse=70))
    await gate.until_holding()
    call.cancel()
    with anyio.fail_after(5):
        assert (await write(redcap, 3, pulse=70)).ids == ["3"]


@pytest.mark.parametrize(("status", "waits"), [(500, True), (400, False)])
async def test_merged_calls_go_again_after_a_wait_unless_they_were_refused(
    sandbox, token, clock, status, waits
):
    failures = [httpx.Response(status, json={"error": "No."} if status == 400 else None)]

    async def fail_once(form, send):
        return failures.pop() if failures and is_merged(form) else None

    redcap, _ = await warm(sandbox, token, fail_once, concurrency=1, retry=PATIENT)
    reports = await asyncio.gather(*(write(redcap, n, pulse=70) for n in range(2, 8)))
    assert [report.count for report in reports] == [1] * 6
    assert not failures
    assert any(clock.sleeps) is waits


async def test_a_refused_write_that_is_back_in_line_when_the_session_closes_is_not_unknown(
    sandbox, token
):
    refused = []
    gate = Gate(lambda form: refused and is_import(form))

    async def refuse_then_hold(form, send):
        if is_merged(form) and not refused:
            refused.extend(records_in(form))
            return httpx.Response(400, json={"error": "No."})
        return await gate(form, send)

    redcap, tap = await warm(sandbox, token, refuse_then_hold, concurrency=1)
    async with redcap:
        calls = asyncio.ensure_future(together([write(redcap, n, pulse=70) for n in range(2, 8)]))
        await gate.until_holding()
    in_flight = records_in(tap.forms[-1])
    errors = [error for error in await calls if isinstance(error, ra.ImportIncompleteError)]
    assert set(refused) - set(in_flight)
    assert sorted(r for error in errors for r in error.report.unknown) == sorted(in_flight)


@pytest.mark.parametrize("source", [list, iter])
async def test_a_write_waits_for_every_batch_that_an_earlier_import_has_of_its_record(
    sandbox, token, source
):
    """Record 2 is in two batches, and the second of those also waits for record 3."""
    first = Gate(lambda form: records_in(form) == ["2", "4"])
    other = Gate(lambda form: records_in(form) == ["3", "5"])

    async def hold(form, send):
        await first(form, send)
        await other(form, send)

    rows = [{"study_id": n, **BASELINE, "name": "Early"} for n in (2, 4, 3, 5)]
    rows += [{"study_id": n, **BASELINE, "pulse": 60} for n in (2, 3)]
    redcap, _ = await warm(sandbox, token, hold, concurrency=4)
    earlier = asyncio.ensure_future(redcap.import_records(source(rows), batch_size=2))
    await first.until_holding()
    await other.until_holding()
    later = asyncio.ensure_future(write(redcap, 2, pulse=99))
    await settle()
    first.opened.set()
    while "2" not in [row["study_id"] for row in sandbox.records(token)]:
        await settle()
    await settle()
    other.opened.set()
    await asyncio.gather(earlier, later)
    assert [row["pulse"] for row in sandbox.records(token) if row["study_id"] == "2"] == ["99"]


async def test_a_write_goes_as_soon_as_an_earlier_list_proves_to_have_other_records(sandbox, token):
    reading = Gate(lambda form: False)
    sending = Gate(is_merged)

    async def hold(form, send):
        await reading(form, send)
        await sending(form, send)

    redcap, _ = await warm(sandbox, token, hold)
    reading.picks = lambda form: form["content"] == "metadata"
    earlier = asyncio.ensure_future(redcap.import_records(people(4, start=10), batch_size=2))
    await reading.until_holding()
    later = asyncio.ensure_future(write(redcap, 2, pulse=99))
    await settle()
    reading.opened.set()
    with anyio.fail_after(5):
        assert (await later).ids == ["2"]
    sending.opened.set()
    assert (await earlier).count == 4


async def test_a_write_goes_once_an_earlier_import_has_finished_with_its_record(sandbox, token):
    gate = Gate(lambda form: records_in(form) == ["12", "13"])
    redcap, _ = await warm(sandbox, token, gate)
    earlier = asyncio.ensure_future(redcap.import_records(people(4, start=10), batch_size=2))
    await gate.until_holding()
    with anyio.fail_after(5):
        assert (await write(redcap, 10, pulse=99)).ids == ["10"]
    gate.opened.set()
    assert (await earlier).count == 4
