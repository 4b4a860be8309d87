"""Writes to a record land in the order in which their rows were read."""

from types import SimpleNamespace

import anyio
import httpx
import pytest

import redcap_async as ra
from redcap_async.imports.sending.in_order import InOrder
from redcap_async.session.write_order import WriteOrder, WritePlace
from tests.support import BASELINE, is_import, on_both_loops, tapped


def row(record, name):
    return {"study_id": str(record), **BASELINE, "name": name}


def names(sandbox, token):
    return {stored["study_id"]: stored["name"] for stored in sandbox.records(token)}


@on_both_loops
@pytest.mark.parametrize("options", [{}, {"only_changed": True}, {"batch_size": 2}])
async def test_a_generator_may_write_to_a_record_that_it_has_yielded(sandbox, token, options):
    async def rows():
        yield row(1, "old")
        await redcap.import_records([row(1, "new"), row(2, "old")])
        yield row(2, "new")

    async with sandbox.connect(token) as redcap:
        assert (await redcap.import_records(rows(), **options)).ids == ["1", "2"]
    assert names(sandbox, token) == {"1": "new", "2": "new"}


@on_both_loops
@pytest.mark.parametrize("on_invalid", ["skip", "raise"])
async def test_a_rejected_row_holds_up_no_later_write(sandbox, token, on_invalid):
    async def rows():
        yield row(1, "old") | {"pulse": "fast"}
        await redcap.import_records([row(1, "new")])
        yield row(2, "last")

    async with sandbox.connect(token) as redcap:
        try:
            report = await redcap.import_records(rows(), on_invalid=on_invalid)
        except ra.ImportIncompleteError as error:
            report = error.report
    assert [rejection.record for rejection in report.rejected] == ["1"]
    assert names(sandbox, token)["1"] == "new"


@on_both_loops
async def test_a_resumed_generator_may_write_to_its_own_records(sandbox, token, tmp_path):
    async def rows(*, breaks):
        for record in (1, 2):
            yield row(record, "old")
            await redcap.import_records([row(record, "new")])
        if breaks:
            raise OSError

    async with sandbox.connect(token) as redcap:
        with pytest.raises((OSError, ra.ImportIncompleteError)):
            await redcap.import_records(rows(breaks=True), checkpoint=tmp_path / "c")
        await redcap.import_records(rows(breaks=False), checkpoint=tmp_path / "c")
    assert names(sandbox, token) == {"1": "new", "2": "new"}


@on_both_loops
async def test_a_token_that_cannot_see_its_project_keeps_the_order(sandbox, token):
    has_left = anyio.Event()

    async def slow(form, send):
        if is_import(form) and "old" in form["data"]:
            has_left.set()
            await anyio.sleep(0.2)

    redcap, _ = tapped(sandbox, token, slow)
    blind = redcap.with_token(sandbox.add_user(token, "blind", api_export=0))
    async with redcap, anyio.create_task_group() as group:
        group.start_soon(redcap.import_records, [row(1, "old")])
        await has_left.wait()
        await blind.import_records([row(1, "new")], validate=False)
    assert names(sandbox, token) == {"1": "new"}


@on_both_loops
@pytest.mark.parametrize("status", [500, 502, 504])
async def test_a_write_that_fails_unclearly_is_waited_out(sandbox, token, status):
    async def land_late(send):
        await anyio.sleep(0.3)
        await send()

    async def gateway(form, send):
        if is_import(form) and "old" in form["data"]:
            group.start_soon(land_late, send)
            await anyio.sleep(0.25)
            return httpx.Response(status)

    redcap, _ = tapped(sandbox, token, gateway, retry=ra.RetryPolicy(attempts=1))
    async with redcap, anyio.create_task_group() as group:
        with pytest.raises(ra.ImportIncompleteError):
            await redcap.import_records([row(1, "old")])
        await redcap.import_records([row(1, "new")])
    assert names(sandbox, token) == {"1": "new"}


def test_a_record_of_another_project_is_passed():
    order = WriteOrder()
    places = [WritePlace(order, project) for project in ("a", "b", "a", None)]
    for place in places:
        place.join(["1"])
    assert [place.admit_now("1") for place in places] == [True, True, False, False]


def test_a_list_stands_where_it_was_passed():
    order = WriteOrder()
    stream = WritePlace(order, "a")
    stream.join(["1"])
    listed = WritePlace(order, "a", is_list=True)
    stream.join(["1"])
    assert [stream.admit_now("1"), stream.admit_now("1")] == [True, False]
    listed.join_list(["1"])
    assert [stream.admit_now("1"), listed.admit_now("1")] == [False, False]
    listed.close()
    assert stream.admit_now("1")


@on_both_loops
async def test_a_stream_is_hurried_again_for_a_further_row_of_a_record(sandbox, token):
    may_answer = anyio.Event()

    async def slow(form, send):
        if is_import(form):
            await may_answer.wait()

    async def rows():
        yield row(1, "first")
        with anyio.move_on_after(0.1):
            await redcap.import_records([row(1, "given up")])
        yield row(1, "second")
        may_answer.set()
        await redcap.import_records([row(1, "last")])

    async with tapped(sandbox, token, slow)[0] as redcap:
        await redcap.import_records(rows())
    assert names(sandbox, token) == {"1": "last"}


@on_both_loops
async def test_only_changed_sends_a_value_again_after_another_write(sandbox, token):
    async def rows():
        yield row(1, "mine")
        await redcap.import_records([row(1, "theirs")])
        yield row(1, "mine")

    async with sandbox.connect(token) as redcap:
        await redcap.import_records([row(1, "first")])
        await redcap.import_records(rows(), only_changed=True)
    assert names(sandbox, token) == {"1": "mine"}


@on_both_loops
async def test_rows_are_flushed_when_a_later_import_comes_to_stand_ahead():
    order, flushed = WriteOrder(), anyio.Event()
    oldest = WritePlace(order, "a")
    oldest.join(["2"])
    stream = WritePlace(order, "a")
    stream.join(["1"])
    listed = WritePlace(order, "a", is_list=True)
    stream.join(["2"])

    class Following:
        async def feed(self, entries):
            pass

        async def flush(self):
            flushed.set()

    ledger = SimpleNamespace(still_to_send=list)
    entries = [SimpleNamespace(key=key) for key in "12"]
    async with anyio.create_task_group() as group:
        group.start_soon(InOrder(Following(), ledger, stream).feed, entries)
        await anyio.wait_all_tasks_blocked()
        assert not flushed.is_set()
        listed.join_list(["1", "2"])
        oldest.close()
        await flushed.wait()
        listed.close()
