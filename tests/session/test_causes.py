"""A status alone does not give the cause: gateways, outages and firewalls."""

import anyio
import httpx
import pytest

import redcap_async as ra
from tests.support import array, is_batch, is_import, on_both_loops, people, sent_rows, tapped

PAGE = "<html><head><title>403 Forbidden</title></head><body>Forbidden</body></html>"


async def each_alone(redcap, rows):
    """Write the rows in separate calls, all at once. Return the ids of those that fail."""
    failed = []

    async def write(row):
        try:
            await redcap.import_records([row])
        except ra.ImportIncompleteError:
            failed.append(row["study_id"])

    async with anyio.create_task_group() as group:
        for row in rows:
            group.start_soon(write, row)
    return sorted(failed)


@on_both_loops
async def test_a_batch_that_always_meets_502_is_halved(sandbox, token):
    async def gateway(form, send):
        size = len(sent_rows(form) if is_import(form) else array(form, "records"))
        return httpx.Response(502) if size > 12 else None

    async with tapped(sandbox, token, gateway)[0] as redcap:
        assert (await redcap.import_records(people(40))).count == 40
        assert len(await redcap.export_records(batch_size=30)) == 40


async def test_a_slow_502_counts_as_a_timeout(sandbox, token, clock):
    async def apache(form, send):
        if is_import(form) and len(sent_rows(form)) > 2:
            clock.now += 20
            return httpx.Response(502)

    redcap, tap = tapped(sandbox, token, apache, retry=ra.RetryPolicy())
    await redcap.import_records(people(4))
    assert list(map(len, tap.imports)) == [4, 4, 2, 2]
    assert list(filter(None, clock.sleeps)) == [20, 20]


@on_both_loops
@pytest.mark.parametrize("status", [500, 502])
@pytest.mark.parametrize("poisoned", [["7"], ["1", "33", "64"]])
async def test_one_callers_crash_fails_nobody_else(sandbox, token, status, poisoned):
    async def crash(form, send):
        if is_import(form) and any(row["study_id"] in poisoned for row in sent_rows(form)):
            return httpx.Response(status)

    async with tapped(sandbox, token, crash)[0] as redcap:
        assert await each_alone(redcap, people(64)) == poisoned


@on_both_loops
@pytest.mark.parametrize("status", [500, 502, 504])
async def test_merged_writes_ask_little_of_a_dead_server(sandbox, token, status):
    async def dead(form, send):
        return httpx.Response(status) if is_import(form) else None

    redcap, tap = tapped(sandbox, token, dead)
    async with redcap:
        assert len(await each_alone(redcap, people(64))) == 64
    assert len(tap.imports) < 64


async def test_batches_ask_little_of_a_dead_server(sandbox, token, redcap):
    async def dead(form, send):
        return httpx.Response(502) if is_import(form) or is_batch(form) else None

    await redcap.import_records(people(128))
    behind, tap = tapped(sandbox, token, dead)
    with pytest.raises(ra.ImportIncompleteError):
        await behind.import_records(people(128))
    assert len(tap.imports) == 4 + 6 + 4
    with pytest.raises(ra.RedcapError):
        await behind.export_records(batch_size=64)
    assert len(tap.batches) < 45


def firewall(objects_to, body=PAGE):
    async def hook(form, send):
        if is_import(form) and objects_to in form["data"]:
            return httpx.Response(403, text=body)

    return hook


@on_both_loops
@pytest.mark.parametrize("body", [PAGE, "", '{"message":"Forbidden"}', '{"error":"Forbidden"}'])
async def test_skipping_finds_the_record_that_a_firewall_objects_to(sandbox, token, body):
    async with tapped(sandbox, token, firewall("Person 7", body))[0] as redcap:
        with pytest.raises(ra.ImportIncompleteError, match="firewall"):
            await redcap.import_records(people(9))
        report = await redcap.import_records(people(9), on_invalid="skip")
    assert [(r.record, "firewall" in r.message) for r in report.rejected] == [("7", True)]
    assert report.count == 8


async def test_a_firewall_that_refuses_every_import_stops_it(sandbox, token):
    redcap, tap = tapped(sandbox, token, firewall(""))
    with pytest.raises(ra.ImportIncompleteError, match="firewall") as raised:
        await redcap.import_records(people(16), on_invalid="skip")
    assert not (raised.value.report.rejected or raised.value.report.unknown)
    assert list(map(len, tap.imports)) == [16, 8, 4, 2, 1, 0]


async def test_redcaps_own_403_is_not_put_down_to_a_firewall(sandbox, token):
    words = '{"error":"You do not have API Import/Update privileges."}'
    with pytest.raises(ra.RedcapError, match="Ask the project's owner"):
        await tapped(sandbox, token, firewall("", words))[0].import_records(people(1))


@on_both_loops
@pytest.mark.parametrize("cancelled", range(8))
async def test_a_cancelled_caller_leaves_nobody_waiting_for_its_trial(sandbox, token, cancelled):
    scopes, failed = [anyio.CancelScope() for _ in range(8)], []

    async def dead(form, send):
        if is_import(form):
            scopes[cancelled].cancel()
            await anyio.sleep(0.002)
            return httpx.Response(502)

    async def write(scope, row):
        with scope:
            failed.extend(await each_alone(redcap, [row]))

    redcap, _ = tapped(sandbox, token, dead, concurrency=1)
    async with redcap, anyio.create_task_group() as group:
        for scope, row in zip(scopes, people(8), strict=True):
            group.start_soon(write, scope, row)
    assert len(failed) == 7
