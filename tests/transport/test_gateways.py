"""Imports, exports and ordered writes through Debian's Apache and nginx."""

import asyncio
import re

import pytest

import redcap_async as ra
from tests.servers import gateway, needs_gateways
from tests.support import BASELINE, filled, people

pytestmark = needs_gateways
RETRY = ra.RetryPolicy(initial_wait=0.01)
# The gateways give up after a second.
TOO_LONG = 1.4


@pytest.fixture(params=["apache", "nginx"])
async def behind(request, sandbox, token):
    """A session through a gateway that takes bodies of up to 20,000 bytes."""
    with sandbox.serve() as url, gateway(request.param, url, body_limit=20_000) as front:
        async with ra.AsyncRedcap(front, token, retry=RETRY) as redcap:
            yield redcap


def slow_down(sandbox, monkeypatch, is_slow):
    """Have the sandbox take too long over some requests, and still carry them out."""
    prepare, delayed = sandbox._prepare, []

    async def slowly(request):
        body = await request.body()
        work = await prepare(request)
        if is_slow(body):
            delayed.append(body)
            await asyncio.sleep(TOO_LONG)
        return work

    monkeypatch.setattr(sandbox, "_prepare", slowly)
    return delayed


async def test_an_import_over_the_body_limit_ends_exact(sandbox, token, behind):
    assert (await behind.import_records(people(600))).count == 600
    assert filled(await behind.export_records()) == people(600)


async def test_batches_that_outlast_the_gateway_end_exact(sandbox, token, behind, monkeypatch):
    def is_big(body):
        is_export_of_all = b"content=record" in body and not re.search(b"fields|records|data", body)
        return body.count(b"Person") > 4 or is_export_of_all

    delayed = slow_down(sandbox, monkeypatch, is_big)
    assert (await behind.import_records(people(8))).count == 8
    assert filled(await behind.export_records(batch_size=8)) == people(8)
    assert len(delayed) == 4


async def test_a_write_that_goes_on_behind_it_keeps_its_order(sandbox, token, behind, monkeypatch):
    delayed = slow_down(sandbox, monkeypatch, lambda body: b"older" in body and not delayed)
    rows = [{"study_id": "1", **BASELINE, "name": name} for name in ("older", "newer")]
    await asyncio.gather(*(behind.import_records([row]) for row in rows))
    await asyncio.sleep(TOO_LONG - 0.9)
    assert (len(delayed), sandbox.records(token)[0]["name"]) == (1, "newer")
