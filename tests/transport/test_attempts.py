"""However an attempt ends, it gives back what it held, and its retry is counted."""

import asyncio

import anyio
import httpx
import pytest

import redcap_async as ra
from redcap_async.testing import Faults
from tests.support import people, tapped


class Unfinished(httpx.AsyncByteStream):
    """A body that begins, and then breaks off or stalls."""

    def __init__(self, *, stalls):
        self.stalls, self.has_begun, self.is_closed = stalls, asyncio.Event(), False

    async def __aiter__(self):
        yield b"1" * 5000
        self.has_begun.set()
        if self.stalls:
            await asyncio.Event().wait()
        raise httpx.ReadError("reset")

    async def aclose(self):
        self.is_closed = True


def first_answer(content, answer):
    answers = [answer]

    async def hook(form, send):
        return answers.pop() if answers and form["content"] == content else None

    return hook


async def test_a_reply_that_breaks_off_gives_back_its_connection(sandbox, token):
    body = Unfinished(stalls=False)
    redcap, tap = tapped(sandbox, token, first_answer("version", httpx.Response(200, stream=body)))
    await redcap.export_version()
    assert (body.is_closed, len(tap.forms)) == (True, 2)


async def test_a_call_that_is_cancelled_in_mid_reply_gives_back_its_connection(sandbox, token):
    body = Unfinished(stalls=True)
    redcap, _ = tapped(sandbox, token, first_answer("version", httpx.Response(200, stream=body)))
    call = asyncio.ensure_future(redcap.export_version())
    await body.has_begun.wait()
    call.cancel()
    with pytest.raises(asyncio.CancelledError):
        await call
    assert body.is_closed


@pytest.mark.parametrize("is_refused", [False, True])
async def test_a_request_stops_counting_against_the_rate_limit_a_minute_later(
    sandbox, token, clock, is_refused
):
    async def refuse_first(form, send):
        if is_refused and len(tap.forms) == 1:
            raise httpx.ConnectError("refused")

    redcap, tap = tapped(sandbox, token, refuse_first, requests_per_minute=2)
    with anyio.fail_after(5):
        while len(tap.forms) < 4:
            await redcap.export_version()
            clock.now += 61
    assert not any(clock.sleeps)


async def test_progress_counts_a_retry_of_the_id_list(redcap, sandbox, token):
    await redcap.import_records(people(2))
    shaky, _ = tapped(sandbox, token, first_answer("record", httpx.Response(503)))
    seen = []
    await shaky.export_records(progress=seen.append)
    assert (seen[-1].done, seen[-1].retries) == (2, 1)


async def test_a_ban_is_forgotten_once_every_session_that_met_it_has_closed(sandbox, token):
    sandbox.faults = Faults(ban_above=1)
    async with sandbox.connect(token) as first:
        await first.export_version()
        with pytest.raises(ra.BannedError):
            await first.export_version()
    lifted, _ = tapped(sandbox, token, first_answer("version", httpx.Response(200, text="15.0.0")))
    assert str(await lifted.export_version()) == "15.0.0"
