"""check --deep notices a server that differs in each way, and shows no value or id."""

import json

import httpx
import pytest

from redcap_async.cli.deep_check import MOST_RECORDS, deep_check
from tests.support import array, is_batch, is_import, people, tapped

ROWS = [row | {"study_id": f"id{row['study_id']}x"} for row in people(16)]


def altering(applies, old, new):
    async def hook(form, send):
        if applies(form):
            return httpx.Response(200, content=(await send()).content.replace(old, new))

    return hook


def dropping(applies):
    async def hook(form, send):
        if applies(form):
            return httpx.Response(200, json=json.loads((await send()).content)[1:])

    return hook


def answering_dates(rows):
    async def hook(form, send):
        if "dateRangeBegin" in form:
            return httpx.Response(200, json=rows)

    return hook


def is_json_batch(form):
    return is_batch(form) and form["format"] == "json"


SERVERS = {
    "rows are missing": ("One request", dropping(is_json_batch)),
    "1 cells differ, in name": (
        "Batches",
        altering(lambda form: len(array(form, "records")) == 2, b"Person 7", b"Person 8"),
    ),
    "16 cells differ, in name": (
        "CSV",
        altering(lambda form: form.get("format") == "csv", b"Person ", b"Person"),
    ),
    "do not fit their field's type in pulse": (
        "The typed table",
        altering(is_batch, b"61", b"sixty"),
    ),
    "pulse, 1 times: This field needs a whole number": (
        "The export against",
        altering(is_batch, b"61", b"sixty"),
    ),
    "begins in 2100 gives 16 of 16": ("Date", answering_dates(ROWS)),
    "leaves out 16 of 16": ("Date", answering_dates([])),
}


@pytest.mark.parametrize("words", SERVERS)
async def test_each_difference_is_noticed(redcap, sandbox, token, words):
    await redcap.import_records(ROWS)
    check, hook = SERVERS[words]
    _, findings = await deep_check(tapped(sandbox, token, hook)[0])
    (finding,) = [finding for finding in findings if finding.check.startswith(check)]
    assert words in " ".join(finding.differences)
    assert not [word for word in ("Person", "sixty", "id1x", "id7x") if word in repr(findings)]


async def test_a_loss_that_happens_only_once_is_reported(redcap, sandbox, token):
    await redcap.import_records(ROWS)
    once = iter([True])
    hook = dropping(lambda form: len(array(form, "records")) == 2 and next(once, False))
    assert (await deep_check(tapped(sandbox, token, hook)[0]))[1][1].differences


async def test_a_sound_server_agrees_and_is_only_read(redcap, sandbox, token):
    await redcap.import_records(people(MOST_RECORDS + 5))
    watched, tap = tapped(sandbox, token)
    records, findings = await deep_check(watched)
    assert records == len({record for ids in tap.batches for record in ids}) == MOST_RECORDS
    assert [(finding.differences, finding.skipped) for finding in findings] == [([], None)] * 6
    assert not [form for form in tap.forms if is_import(form) or "action" in form]


async def test_an_empty_project_is_not_said_to_agree(redcap):
    assert all(finding.skipped for finding in (await deep_check(redcap))[1])
