"""What the session keeps to itself, and what it shares with other processes."""

import traceback

import httpx
import pytest
from rich.pretty import pretty_repr

import redcap_async as ra
from tests.support import NO_WAIT, ROOT

URL, SECRET = "https://oc.invalid/OpenClinica", "hush-" * 30
LOGIN = {"username": "ann", "password": SECRET, "token_url": f"{URL}/token"}


def session(answer, **options):
    client = httpx.AsyncClient(transport=httpx.MockTransport(answer))
    return ra.AsyncOpenClinica.from_env(url=URL, http_client=client, retry=NO_WAIT, **options)


def refuse_all_but_a_login(request):
    return httpx.Response(200 if request.url.path.endswith("token") else 401, text=SECRET)


def echo_a_login(request):
    return httpx.Response(200, content=b"Unexpected: " + request.content)


def break_down(request):
    raise RuntimeError


@pytest.mark.parametrize(
    "login",
    [LOGIN, {"token": SECRET}, {"token": f"{SECRET} x"}, {"password": SECRET}],
    ids=["password", "token", "malformed token", "no username"],
)
@pytest.mark.parametrize("answer", [refuse_all_but_a_login, echo_a_login, break_down])
async def test_no_frame_shows_the_password_or_the_token(login, answer, clock):
    with pytest.raises((ra.RedcapError, RuntimeError)) as raised:
        await session(answer, **login).list_participants("S")
    shown = [
        pretty_repr(value, max_string=80)
        for frame, _ in traceback.walk_tb(raised.tb)
        if frame.f_code.co_filename.startswith(str(ROOT / "redcap_async"))
        for value in frame.f_locals.values()
    ]
    assert shown
    assert "hush" not in "".join(shown)


async def test_a_store_shares_the_rate_limit(tmp_path, monkeypatch):
    monkeypatch.setenv("OPENCLINICA_RATE_LIMIT_STORE", str(tmp_path / "window"))
    async with session(lambda _: httpx.Response(200, json=[]), token="t") as oc:
        await oc.list_jobs("S")
    assert (tmp_path / "window").stat().st_size


def test_a_traceback_can_list_the_locals_of_a_session_that_was_not_made():
    with pytest.raises(ra.InputError) as raised:
        ra.AsyncOpenClinica("no address", token="t0ken")
    assert "t0ken" not in repr(raised.traceback[1].locals)
