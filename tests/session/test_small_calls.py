"""A small call is one request, and many at once share requests without sharing fates."""

import asyncio
import json

import anyio
import httpx
import pytest

import redcap_async as ra
from redcap_async.testing import Faults
from tests.support import BASELINE, array, field, is_batch, is_import, people, sent_rows, tapped

MEDICATION = {**BASELINE, "redcap_repeat_instrument": "medication"}


@pytest.fixture
async def filled(redcap):
    await redcap.import_records(people(60))


async def warm(sandbox, token, hook=None, **options):
    redcap, tap = tapped(sandbox, token, hook, **options)
    await redcap.import_records(people(1))
    await redcap.export_records(records=1)
    tap.forms.clear()
    return redcap, tap


def write(redcap, record, **cells):
    return redcap.import_records([{"study_id": record, **BASELINE, **cells}])


async def together(calls):
    return await asyncio.gather(*calls, return_exceptions=True)


class Gate:
    """Holds the requests that it picks, until it is opened."""

    def __init__(self, picks):
        self.picks, self.held, self.opened = picks, 0, asyncio.Event()

    async def __call__(self, form, send):
        if self.picks(form):
            self.held += 1
            await self.opened.wait()

    async def until_holding(self, count=1):
        with anyio.fail_after(10):
            while self.held < count:
                await asyncio.sleep(0)
        for _ in range(200):
            await asyncio.sleep(0)


async def test_a_warm_call_is_one_request_for_a_minute(sandbox, token, clock):
    redcap, tap = await warm(sandbox, token)
    await write(redcap, 1, pulse=70)
    assert (await redcap.export_records(records=1, forms="vitals"))[0]["pulse"] == "70"
    async with redcap.stream_records(records=1) as rows:
        assert len([row async for row in rows]) == 1
    assert len(tap.forms) == 3
    clock.now += 61
    await redcap.export_records(records=1)
    assert [form["content"] for form in tap.forms[3:]] == ["metadata", "record"]


async def test_concurrent_first_calls_read_the_design_once(sandbox, token, filled):
    redcap, tap = tapped(sandbox, token)
    reads = [redcap.export_records(records=n) for n in range(1, 31)]
    await asyncio.gather(*reads, *(write(redcap, n, pulse=61) for n in range(31, 61)))
    design = [form["content"] for form in tap.forms if form["content"] != "record"]
    assert sorted(design) == sorted(set(design))
    assert len(tap.forms) < 20


async def add_field(redcap, *new, without=None):
    fields = [row for row in await redcap.export_metadata() if row["field_name"] != without]
    await redcap.import_metadata([*fields[:2], *new, *fields[2:]])


@pytest.mark.parametrize("validate", [True, False])
async def test_a_design_that_was_changed_elsewhere_works_at_once(sandbox, token, redcap, validate):
    other, _ = await warm(sandbox, token)
    await add_field(redcap, field("added", form="enrolment"))
    assert (await other.export_records(records=1, fields="added"))[0]["added"] == ""
    other, _ = await warm(sandbox, token)
    await add_field(redcap, field("pulse_per_second", form="enrolment"), without="pulse_per_second")
    row = {"study_id": 1, **BASELINE, "pulse_per_second": "x"}
    assert not (await other.import_records([row], validate=validate)).ignored_columns
    assert sandbox.records(token)[0]["pulse_per_second"] == "x"


@pytest.mark.parametrize("on_invalid", ["raise", "skip"])
async def test_what_the_server_rejects_is_checked_against_a_fresh_design(
    sandbox, token, redcap, on_invalid
):
    other, _ = await warm(sandbox, token)
    await add_field(redcap, field("drug", "text", "number_1dp", form="enrolment"), without="drug")
    await add_field(redcap, field("name", "text", "number_1dp", form="enrolment"), without="name")
    await other.import_records([{"study_id": 1, **BASELINE, "name": 5}], on_invalid=on_invalid)
    assert sandbox.records(token)[0]["name"] == "5.0"


async def test_risky_and_large_calls_and_its_own_changes_read_afresh(sandbox, token):
    redcap, tap = await warm(sandbox, token)

    async def after_own_change():
        await redcap.import_project_info({"project_notes": "x"})
        await redcap.export_records(records=1)

    for call in (
        lambda: redcap.import_records(people(1), force_auto_number=True),
        lambda: redcap.import_records(people(1), raw_or_label="label"),
        lambda: redcap.import_records(people(2), batch_size=1),
        lambda: redcap.export_records(records=1, filter_logic="[pulse] > 1"),
        lambda: redcap.export_records(),
        after_own_change,
    ):
        tap.forms.clear()
        await call()
        assert "metadata" in [form["content"] for form in tap.forms]


async def test_an_id_that_a_reply_lacks_is_asked_for_again(sandbox, token, filled):
    redcap, tap = await warm(sandbox, token)
    assert await redcap.export_records(records="nobody") == []
    assert len(tap.forms) == 2
    sandbox.faults = Faults(dropped_records=0.5, seed=1)
    for _ in range(10):
        assert len(await redcap.export_records(records=[1, 2, 3])) == 3


async def test_each_reader_gets_its_own_rows(sandbox, token, filled):
    redcap, tap = await warm(sandbox, token, concurrency=1)
    wanted = [[n % 60 + 1, 7, "nobody"] for n in range(120)]
    results = await asyncio.gather(*(redcap.export_records(records=ids) for ids in wanted))
    stored = sandbox.records(token)
    assert results == [[row for row in stored if int(row["study_id"]) in ids] for ids in wanted]
    assert len({id(row) for rows in results for row in rows}) == sum(map(len, results))
    assert len(tap.forms) < 12
    assert max(len(array(form, "records")) for form in tap.forms) <= 100


async def test_nothing_merges_where_ids_are_hashed(sandbox, token, redcap, filled):
    fields = await redcap.export_metadata()
    await redcap.import_metadata([fields[0] | {"identifier": "y"}, *fields[1:]])
    hashed, tap = tapped(sandbox, sandbox.add_user(token, "blind", data_export=2), concurrency=1)
    results = await asyncio.gather(*(hashed.export_records(records=n) for n in range(1, 9)))
    assert results == [await hashed.export_records(records=n) for n in range(1, 9)]
    assert max(len(array(form, "records")) for form in tap.forms) == 1


@pytest.mark.parametrize("in_prose", [False, True])
async def test_one_writers_bad_row_touches_no_other(sandbox, token, in_prose):
    redcap, tap = await warm(sandbox, token, concurrency=1)
    bad = {"redcap_repeat_instance": "7"} if in_prose else {"pulse": "fast"}
    rows = [row | bad if row["study_id"] == "9" else row for row in people(40)]
    rows = [{"redcap_repeat_instance": ""} | row for row in rows]
    results = await together(redcap.import_records([row], validate=False) for row in rows)
    error = results.pop(8)
    assert [(r.record, r.row) for r in error.report.rejected] == [("9", 1)]
    assert [report.ids for report in results] == [[str(n)] for n in range(1, 41) if n != 9]
    assert len(tap.imports) <= (14 if in_prose else 4)


async def test_merging_never_turns_an_absent_key_into_a_blank(sandbox, token, filled):
    redcap, tap = await warm(sandbox, token, concurrency=1)
    rows = [{"study_id": n, **BASELINE, ("name", "pulse")[n % 2]: ""} for n in range(1, 21)]
    await asyncio.gather(*(redcap.import_records([row], overwrite=True) for row in rows))
    assert [len(set(map(tuple, sent))) for sent in tap.imports] == [1, 1]
    assert all(bool(row["name"]) != bool(row["pulse"]) for row in sandbox.records(token)[:20])


async def test_what_would_double_is_not_merged_and_numbering_goes_one_at_a_time(sandbox, token):
    busy = peak = 0

    async def count(form, send):
        nonlocal busy, peak
        if form.get("forceAutoNumber") == "true":
            peak = max(peak, busy := busy + 1)
            await asyncio.sleep(0.001)
            busy -= 1

    redcap, tap = await warm(sandbox, token, count)
    sibling = redcap.with_token(sandbox.add_user(token, "other"))
    new = {**MEDICATION, "redcap_repeat_instance": "new", "dose": 1}
    await asyncio.gather(
        *(s.import_records(people(1), force_auto_number=True) for s in [redcap, sibling] * 5),
        *(redcap.import_records([{"study_id": f"x{n}", **new}]) for n in range(10)),
    )
    assert (list(map(len, tap.imports)), peak) == ([1] * 20, 1)


async def test_writes_to_one_record_keep_their_order(sandbox, token):
    redcap, tap = await warm(sandbox, token)
    bulk = redcap.import_records(people(30, 11), batch_size=1)
    await asyncio.gather(bulk, *(write(redcap, 40, pulse=n) for n in range(70, 80)))
    sent = [row["pulse"] for rows in tap.imports for row in rows if row["study_id"] == "40"]
    assert sent == ["60", *map(str, range(70, 80))]


async def test_a_source_may_write_the_record_that_it_has_just_given(redcap, sandbox, token):
    async def rows():
        for row in people(3):
            yield row
            await write(redcap, row["study_id"], sex=1)

    with anyio.fail_after(10):
        await redcap.import_records(rows(), batch_size=1)
    assert {(row["sex"], row["name"][:6]) for row in sandbox.records(token)} == {("1", "Person")}


async def test_a_cancelled_writer_touches_no_other_and_is_not_overtaken(sandbox, token):
    gate = Gate(lambda form: is_import(form) and len(sent_rows(form)) > 1)
    redcap, tap = await warm(sandbox, token, gate, concurrency=2)
    tasks = [asyncio.create_task(write(redcap, n, pulse=61)) for n in range(1, 6)]
    await gate.until_holding()
    tasks.pop().cancel()
    tasks.append(asyncio.create_task(write(redcap, 5, pulse=62)))
    await gate.until_holding()
    assert sum(row["study_id"] == "5" for rows in tap.imports for row in rows) == 1
    gate.opened.set()
    assert [report.count for report in await asyncio.gather(*tasks)] == [1] * 5
    assert sandbox.records(token)[-1]["pulse"] == "62"


async def test_a_read_does_not_join_one_that_left_before_it_began(sandbox, token):
    gate = Gate(lambda form: False)

    async def late(form, send):
        reply = await send()
        await gate(form, send)
        return reply

    redcap, _ = await warm(sandbox, token, late)
    gate.picks = is_batch
    first = asyncio.create_task(redcap.export_records(records=1))
    await gate.until_holding()
    gate.picks = lambda form: False
    await write(redcap, 1, pulse=99)
    assert (await redcap.export_records(records=1))[0]["pulse"] == "99"
    gate.opened.set()
    assert (await first)[0]["pulse"] == "61"


async def test_closing_the_session_ends_every_waiting_call(sandbox, token):
    gate = Gate(lambda form: False)
    redcap, _ = await warm(sandbox, token, gate, concurrency=1)
    gate.picks = bool
    calls = [redcap.export_records(records=1), write(redcap, 2), write(redcap, 3)]
    task = asyncio.ensure_future(together(calls))
    await gate.until_holding()
    await redcap.aclose()
    assert all(isinstance(result, ra.RedcapError) for result in await task)


async def test_bulk_work_leaves_a_tenth_of_the_window(sandbox, token, filled):
    redcap, _ = await warm(sandbox, token, requests_per_minute=None)
    used = sandbox.traffic.requests
    redcap._api.channel.rate_limit._limit = limit = used + 40
    job = asyncio.create_task(redcap.export_records(batch_size=1))
    while sandbox.traffic.requests < limit - limit // 10:
        await asyncio.sleep(0)
    with anyio.fail_after(10):
        for _ in range(limit // 10):
            assert await redcap.export_version()
    assert (sandbox.traffic.requests, job.cancel()) == (limit, True)
    await together([job])


@pytest.mark.parametrize("limit", [None, 20])
async def test_bulk_work_goes_on_under_a_flood_of_small_calls(sandbox, token, filled, clock, limit):
    redcap, _ = tapped(sandbox, token, concurrency=1, requests_per_minute=limit)
    job = asyncio.create_task(redcap.export_records(batch_size=20))

    async def flood():
        for _ in range(300):
            if not job.done():
                await redcap.export_version()
        return job.done()

    assert all(await asyncio.gather(*(flood() for _ in range(4))))
    assert len(await job) == 60


async def test_an_outage_is_retried_by_all_together(sandbox, token, filled):
    failures = []

    async def once(form, send):
        if failures and failures.pop():
            raise httpx.ConnectError("Connection refused")

    redcap, tap = await warm(sandbox, token, once, concurrency=1)
    failures.append(True)
    assert all(await asyncio.gather(*(redcap.export_records(records=n) for n in range(1, 51))))
    assert len(tap.forms) <= 3


async def test_order_holds_over_a_second_try_and_a_cold_sibling(sandbox, token, redcap):
    other, _ = await warm(sandbox, token)
    sibling = other.with_token(sandbox.add_user(token, "cold"))
    await add_field(redcap, field("name", "text", "number_1dp", form="enrolment"), without="name")
    for first in (other, sibling):
        await asyncio.gather(write(first, 1, name=5, pulse=71), write(other, 1, pulse=72))
        assert sandbox.records(token)[0]["pulse"] == "72"


async def test_a_firewalls_no_and_an_unsendable_id_stay_with_their_caller(sandbox, token):
    async def firewall(form, send):
        return httpx.Response(403, html="<html>No</html>") if "<script>" in str(form) else None

    redcap, _ = await warm(sandbox, token, firewall, concurrency=1)
    writes = [write(redcap, n, name=name) for n, name in enumerate(["a", "<script>", "b"], 5)]
    results = await together([*writes, *(redcap.export_records(records=r) for r in "1\ud8001")])
    assert [isinstance(result, ra.RedcapError) for result in results] == [False, True, False] * 2


@pytest.mark.parametrize("unclear", [httpx.ReadError, httpx.ReadTimeout])
@pytest.mark.parametrize("clear", ["no connection", 403, 429])
async def test_a_shared_write_that_may_be_saved_stays_unknown_after_a_clear_failure(
    sandbox, token, unclear, clear
):
    lost = []

    async def lose_then_refuse(form, send):
        if is_import(form) and lost:
            if clear == "no connection":
                raise httpx.ConnectError("refused")
            return httpx.Response(clear, html="<html>No</html>")
        if is_import(form) and len(sent_rows(form)) > 1:
            lost.extend(row["study_id"] for row in sent_rows(form))
            await send()
            raise unclear("lost")

    redcap, _ = await warm(sandbox, token, lose_then_refuse, concurrency=1)
    results = await together(write(redcap, n, pulse=70) for n in range(10))
    assert len(lost) > 1
    for record in lost:
        assert results[int(record)].report.unknown == [record]


@pytest.mark.parametrize("change", [{}, {"pulse": "99"}], ids=["the same", "another value"])
@pytest.mark.parametrize("records", [[1], [1, 2, 3]], ids=str)
async def test_a_reply_with_a_doubled_row_is_asked_for_again(
    sandbox, token, redcap, filled, records, change
):
    async def double_once(form, send):
        if is_batch(form) and len(tap.batches) == 1:
            rows = json.loads(await (await send()).aread())
            return httpx.Response(200, json=[*rows, rows[0] | change])

    doubling, tap = tapped(sandbox, token, double_once)
    expected = await redcap.export_records(records=records)
    assert await doubling.export_records(records=records) == expected
