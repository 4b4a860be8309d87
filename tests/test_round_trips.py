"""What each small job costs in requests, and in round trips, which is what its user waits for."""

import asyncio

import httpx
import pandas as pd
import pytest

import redcap_async as ra
from redcap_async.exports import batched
from tests.support import (
    BASELINE,
    array,
    classic_project,
    field,
    is_batch,
    people,
    tapped,
)


@pytest.fixture(autouse=True)
def small_tables_as_csv():
    """Here the product's own threshold holds."""
    assert batched._FEWEST_CELLS_AS_CSV


class Trips:
    """A request is one trip deeper than the deepest that was answered before it left."""

    def __init__(self):
        self.deepest = 0

    async def __call__(self, form, send):
        depth = self.deepest + 1
        for _ in range(100):  # Whatever can leave beside it does so now.
            await asyncio.sleep(0)
        reply = await send()
        self.deepest = max(self.deepest, depth)
        return reply


def rows(count):
    return [{"record_id": str(n), "age": "40", "signs___1": "1"} for n in range(1, count + 1)]


async def classic(sandbox, count, choices="1, Cough | -99, Other"):
    fields = field("age", validation="integer"), field("signs", "checkbox", choices=choices)
    token = await classic_project(sandbox, *fields)
    await sandbox.connect(token).import_records(rows(count), validate=False)
    return token


async def cost(sandbox, token, job):
    redcap, tap = tapped(sandbox, token, trips := Trips())
    await job(redcap)
    return len(tap.forms), trips.deepest


def as_file(count):
    pd.DataFrame(rows(count)).to_csv("in.csv", index=False)
    return "in.csv"


async def streamed(redcap):
    async with redcap.stream_records() as stream:
        return [row async for row in stream]


@pytest.mark.parametrize(
    ("job", "requests", "trips"),
    [
        (lambda redcap: redcap.export_records(), 3, 3),
        (lambda redcap: redcap.export_records(fields="age"), 3, 3),
        (lambda redcap: redcap.export_records(records=[1, 2]), 2, 2),
        (streamed, 3, 3),
        (lambda redcap: redcap.export_table(), 4, 3),
        (lambda redcap: redcap.export_tables(), 4, 3),
        (lambda redcap: redcap.export_dataframe(), 4, 3),
        (lambda redcap: redcap.download_records("out.csv"), 3, 3),
        (lambda redcap: redcap.download_records("out.parquet"), 4, 3),
        (lambda redcap: ra.export_projects({"a": redcap}, "out"), 4, 3),
        (lambda redcap: ra.export_projects({"a": redcap}, "out", format="parquet"), 4, 3),
        (lambda redcap: redcap.import_records(rows(10)), 3, 2),
        (lambda redcap: redcap.import_records(rows(300)), 4, 2),
        (lambda redcap: redcap.import_records(as_file(300)), 6, 3),
        (lambda redcap: redcap.import_records(pd.DataFrame(rows(300))), 6, 3),
    ],
)
async def test_a_small_job(sandbox, tmp_path, monkeypatch, job, requests, trips):
    monkeypatch.chdir(tmp_path)
    assert await cost(sandbox, await classic(sandbox, 300), job) == (requests, trips)


async def test_a_design_with_events_repeats_and_checkboxes_takes_one_round(sandbox, token):
    assert await cost(sandbox, token, lambda redcap: redcap.import_records(people(10))) == (5, 2)


async def test_the_server_is_asked_what_it_calls_an_odd_checkbox_column(sandbox):
    redcap, tap = tapped(sandbox, await classic(sandbox, 1, "1, Cough | 2.5, Fever"))
    assert (await redcap.export_table()).column_names[-2] == "signs___2_5"
    assert "exportFieldNames" in [form["content"] for form in tap.forms]


async def test_an_event_with_no_instruments_is_still_known(redcap):
    await redcap.import_events([{"event_name": "Spare", "arm_num": 1}])
    good = [{"study_id": "1", **BASELINE}, {"study_id": "1", "redcap_event_name": "spare_arm_1"}]
    problems = await redcap.validate_records([*good, good[1] | {"redcap_event_name": "x_arm_1"}])
    assert [problem.row for problem in problems] == [3]


@pytest.mark.parametrize("first", ["record_id", "site_id"])
async def test_ids_are_held_against_the_project_whichever_column_comes_first(sandbox, first):
    redcap = sandbox.connect(await classic_project(sandbox, field("site_id")))
    await redcap.import_records([{"record_id": "007", "site_id": "900"}])
    source = [{first: "", "site_id": "900"} | {"record_id": str(n)} for n in range(1, 151)]
    assert [problem.record for problem in await redcap.validate_records(source)] == ["7"]


@pytest.fixture
async def narrow(sandbox, monkeypatch):
    """The limits are scaled down, so that 1,000 records of two columns fill a batch."""
    monkeypatch.setattr("redcap_async.exports.id_batches._CELLS_WORTH_A_REQUEST", 2000)
    token = await classic_project(sandbox, field("age"))
    stored = [{"record_id": str(n), "age": str(n)} for n in range(1, 2001)]
    await sandbox.connect(token).import_records(stored, validate=False)
    return token, stored


async def test_a_narrow_export_names_its_ids_in_comma_lists(sandbox, narrow):
    redcap, tap = tapped(sandbox, narrow[0])
    assert await redcap.export_records(fields="age") == narrow[1]
    assert [form["records"].count(",") + 1 for form in tap.forms if is_batch(form)] == [1000] * 2


async def test_an_id_with_a_comma_keeps_all_to_arrays(sandbox, narrow):
    redcap, tap = tapped(sandbox, narrow[0])
    await redcap.import_records([odd := {"record_id": "x,1", "age": "1"}], validate=False)
    assert await redcap.export_records(fields="age") == [*narrow[1], odd]
    assert not [form for form in tap.forms if "records" in form]


@pytest.mark.parametrize("trouble", ["cut", "refused", "blocked"])
async def test_a_list_that_is_not_taken_whole_goes_again_as_arrays(sandbox, narrow, trouble):
    async def hook(form, send):
        if "records" not in form:
            return None
        if trouble == "cut":
            return httpx.Response(200, json=(await send()).json()[:990])
        if trouble == "refused":
            return httpx.Response(400, json={"error": "The records are not valid"})
        return httpx.Response(403, html="<html>Forbidden</html>")

    redcap, tap = tapped(sandbox, narrow[0], hook)
    assert await redcap.export_records(fields="age") == narrow[1]
    assert len(tap.batches) <= 6


async def test_a_batch_of_everything_is_still_held_against_the_list(sandbox):
    async def lose_one(form, send):
        if is_batch(form) and not array(form, "records"):
            return httpx.Response(200, json=(await send()).json()[1:])

    redcap, tap = tapped(sandbox, await classic(sandbox, 5), lose_one)
    assert [row["record_id"] for row in await redcap.export_records()] == list("12345")
    assert tap.batches == [[], ["1"]]


@pytest.mark.parametrize("job", ["export", "projects"])
async def test_progress_says_when_it_waits_for_the_rate_limit(sandbox, clock, tmp_path, job):
    redcap, seen = sandbox.connect(await classic(sandbox, 12), requests_per_minute=10), []
    if job == "export":
        await redcap.export_records(batch_size=1, progress=seen.append)
    else:
        await ra.export_projects(dict.fromkeys("abcd", redcap), tmp_path, progress=seen.append)
    assert 50 < max(now.waiting for now in seen) <= 61
    assert seen[-1].waiting == 0


async def test_a_jobs_own_first_round_costs_it_no_worker(sandbox):
    token, writing, most = await classic(sandbox, 1), [], []

    async def count_writes(form, send):
        if "data" in form:
            writing.append(form)
            most.append(len(writing))
        await asyncio.sleep(0.05)
        if "data" in form:
            writing.pop()

    await tapped(sandbox, token, count_writes)[0].import_records(rows(300), batch_size=30)
    assert max(most) == 4
