import asyncio
import logging
import pickle
import ssl
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import anyio
import httpx
import pytest
import trustme

import redcap_async as ra
from redcap_async.testing import Faults
from redcap_async.transport import reply
from tests.support import TOKEN, URL, filled, form_of, people, session

VERSION = httpx.Response(200, text="15.2.1")
OUT_OF_MEMORY = "REDCap ran out of server memory. The request cannot be processed."


async def test_pasted_tokens_and_urls_work(respx_mock):
    route = respx_mock.post(URL).mock(VERSION)
    async with session(f" {URL[:-1]}\n", f"  {TOKEN}\r\n") as redcap:
        assert await redcap.export_version() == "15.2.1"
    assert form_of(route.calls.last.request)["token"] == TOKEN
    assert route.calls.last.request.extensions["timeout"]["read"] == 600


@pytest.mark.parametrize(
    ("url", "token", "options", "cure"),
    [
        ("http://redcap.invalid/api/", TOKEN, {}, "allow_http"),
        (TOKEN, URL, {}, "https://"),
        (f"{URL}?token={TOKEN}", TOKEN, {}, "query"),
        (URL, " ", {}, "Copy it again"),
        (URL, TOKEN, {"concurrency": 0}, "concurrency"),
        (URL, TOKEN, {"requests_per_minute": 0}, "None for no limit"),
    ],
)
def test_bad_settings_name_their_cure(url, token, options, cure):
    with pytest.raises(ra.InputError, match=cure) as raised:
        ra.AsyncRedcap(url, token, **options)
    assert TOKEN not in str(raised.value)


def test_from_env(monkeypatch):
    monkeypatch.setenv("REDCAP_URL", URL)
    monkeypatch.delenv("REDCAP_TOKEN", raising=False)
    with pytest.raises(ra.InputError, match="REDCAP_TOKEN"):
        ra.AsyncRedcap.from_env()
    monkeypatch.setenv("REDCAP_TOKEN", TOKEN)
    assert repr(ra.AsyncRedcap.from_env()) == f"<AsyncRedcap {URL}>"


async def test_redirects_are_not_followed_even_by_the_callers_client(respx_mock):
    route = respx_mock.post(URL).respond(307, headers={"location": "https://new.invalid/api/"})
    async with httpx.AsyncClient(follow_redirects=True) as client:
        async with session(http_client=client) as redcap:
            with pytest.raises(ra.RedirectError, match=r"https://new\.invalid/api/"):
                await redcap.export_version()
        assert not client.is_closed
    assert route.call_count == 1


async def test_a_sibling_ends_with_its_parent_and_not_before(mocked, respx_mock):
    respx_mock.post(URL).mock(VERSION)
    async with mocked.with_token("B" * 32) as sibling:
        await sibling.export_version()
    await mocked.export_version()
    await mocked.aclose()
    with pytest.raises(ra.InputError, match="closed"):
        await sibling.export_version()


@pytest.mark.parametrize(
    ("status", "body", "kind", "tries"),
    [
        (200, '{"error":"No."}', ra.ApiError, 1),
        (200, "\ufeffERROR: No.", ra.ApiError, 1),
        (200, '<?xml version="1.0"?><hash><error><![CDATA[No.]]></error></hash>', ra.ApiError, 1),
        (400, '{"error":"Insufficient user privileges: x"}', ra.PermissionDeniedError, 1),
        (401, '{"error":"No token"}', ra.AuthenticationError, 1),
        (403, "<html><title>Blocked by the firewall</title>", ra.BadReplyError, 1),
        (404, "<!DOCTYPE html><html>", ra.BadReplyError, 1),
        (501, "ERROR: The requested method is not implemented.", ra.ApiError, 1),
        (200, "<html><title>Sign in</title>", ra.BadReplyError, 4),
        (200, "<div>multiple browser tabs of the same REDCap page", ra.ServerError, 4),
        (200, "The hostname (db) / x combination could not connect", ra.ServerError, 4),
        (200, "You have been banned due to suspected abuse", ra.BannedError, 1),
        (500, f'<br /><b>Fatal error</b>: x {{"error":"{OUT_OF_MEMORY}"}}', ra.TooLargeError, 1),
        (
            200,
            '[{"a":"1"},<br />\n<b>Fatal error</b>: '
            "Allowed memory size of 9 in x on line <b>3</b><br />\n",
            ra.TooLargeError,
            1,
        ),
        (200, "", ra.TooLargeError, 4),
        (400, '{"error":""}', ra.TooLargeError, 1),
        (413, "<html>", ra.TooLargeError, 1),
        (200, '[{"a":"1"},{"a', ra.BadReplyError, 4),
        (502, "Bad Gateway", ra.ServerError, 4),
        (503, "<html>", ra.ServerBusyError, 4),
        (504, "", ra.RequestTimeoutError, 4),
    ],
)
async def test_failures_are_found_whatever_the_status(
    mocked, respx_mock, status, body, kind, tries
):
    route = respx_mock.post(URL).respond(status, text=body)
    with pytest.raises(ra.RedcapError) as raised:
        await mocked.export_instruments()
    assert (type(raised.value), route.call_count) == (kind, tries)
    copy = pickle.loads(pickle.dumps(raised.value))
    assert (type(copy), str(copy)) == (kind, str(raised.value))


@pytest.mark.parametrize(
    "text",
    [
        "banned due to suspected abuse",
        f"\nERROR: {OUT_OF_MEMORY}",
        f'{{"error":"{OUT_OF_MEMORY}"}}',
        "Fatal error: Allowed memory size of 1 in x on line 3",
        "<html>",
    ],
)
@pytest.mark.parametrize("wire", ["json", "csv"])
async def test_values_that_read_like_errors_are_data(redcap, text, wire):
    await redcap.import_records([people(1)[0] | {"notes": text}])
    assert (await redcap.export_records(fields="notes", wire=wire))[0]["notes"] == text


@pytest.mark.parametrize(
    ("failure", "resent"),
    [
        (httpx.ConnectError("refused"), True),
        (httpx.ConnectTimeout("slow"), True),
        (httpx.Response(429), True),
        (httpx.ReadTimeout("slow"), False),
        (httpx.RemoteProtocolError("closed"), False),
        (httpx.Response(503), False),
        (httpx.Response(200, text="<html>"), False),
        (httpx.Response(200, text=""), False),
    ],
)
async def test_an_unsafe_write_is_resent_only_if_it_surely_did_nothing(
    mocked, respx_mock, failure, resent
):
    route = respx_mock.post(URL).mock(side_effect=[failure, httpx.Response(200, text="1")])
    if resent:
        await mocked.rename_record("1", "2")
    else:
        with pytest.raises(ra.OutcomeUnknownError):
            await mocked.rename_record("1", "2")
    assert route.call_count == 1 + resent


async def test_waits_double_have_jitter_and_are_logged(respx_mock, clock, caplog):
    respx_mock.post(URL).respond(500)
    async with session(retry=ra.RetryPolicy(attempts=5, initial_wait=1, max_wait=5)) as redcap:
        with pytest.raises(ra.ServerError), caplog.at_level(logging.WARNING):
            await redcap.export_version()
    for wait, ceiling in zip(clock.sleeps, [1, 2, 4, 5], strict=True):
        assert ceiling / 2 <= wait < ceiling
        assert f"Retrying version in {wait:.1f} s after ServerError, HTTP 500" in caplog.text


async def test_retry_after_is_obeyed(mocked, respx_mock, clock):
    busy = httpx.Response(429, headers={"retry-after": "7"})
    respx_mock.post(URL).mock(side_effect=[busy, VERSION])
    await mocked.export_version()
    assert clock.sleeps == [7]


async def test_a_reply_too_big_for_memory_is_refused(mocked, respx_mock, monkeypatch):
    monkeypatch.setattr(reply, "MAX_IN_MEMORY", 100)
    respx_mock.post(URL).respond(content=b"x" * 101, content_type='text/plain; name="a"')
    with pytest.raises(ra.LimitError, match="download_"):
        await mocked.export_file("1", "scan")


async def test_tls_is_verified(tmp_path):
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["content-length"]))
            self.wfile.write(b"HTTP/1.0 200 OK\r\nContent-Length: 6\r\n\r\n15.2.1")

    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"https://127.0.0.1:{server.server_port}/api/"
        async with session(url) as redcap:
            with pytest.raises(ra.UnreachableError, match="verify="):
                await redcap.export_version()
        async with session(url, verify=tmp_path / "ca.pem") as redcap:
            assert await redcap.export_version() == "15.2.1"
        server.shutdown()


@pytest.mark.parametrize("job", ["export", "import", "download"])
async def test_cancelling_leaves_nothing_behind(sandbox, token, redcap, tmp_path, job):
    await redcap.import_records(people(40))
    with sandbox.serve() as url:
        async with session(url, token) as live:
            started = asyncio.Event()

            def progress(now):
                if now.done:
                    sandbox.faults = Faults(stall=1)
                    started.set()

            options = {"batch_size": 1, "progress": progress}
            calls = {
                "export": lambda: live.export_records(**options),
                "import": lambda: live.import_records(people(40), **options),
                "download": lambda: live.download_records(tmp_path / "a.csv", **options),
            }
            before = asyncio.all_tasks()
            task = asyncio.create_task(calls[job]())
            await started.wait()
            while sandbox.traffic.faults < 2:
                await asyncio.sleep(0.001)
            task.cancel()
            with pytest.raises(asyncio.CancelledError):
                await task
            assert asyncio.all_tasks() == before
            connections = live._api.channel.pool._client._transport._pool.connections
            assert all(connection.is_idle() for connection in connections)
            assert live._api.channel.slots.in_use == 0
            assert list(tmp_path.iterdir()) == []
            sandbox.faults = Faults()
            assert len(await live.export_records()) == 40


def test_end_to_end_on_trio(sandbox, token, tmp_path):
    async def main(url):
        retry = ra.RetryPolicy(20, 0, 0)
        async with session(url, token, retry=retry, timeout=5) as redcap:
            await redcap.import_records(people(30), batch_size=4, checkpoint=tmp_path / "state")
            await redcap.download_records(tmp_path / "out.csv", batch_size=4)
            async with redcap.stream_records(batch_size=4) as rows:
                return [row async for row in rows]

    sandbox.faults = Faults.mixed(0.3, stall_seconds=0.01)
    with sandbox.serve() as url:
        rows = anyio.run(main, url, backend="trio")
    assert filled(rows) == people(30) == filled(ra.read_records(tmp_path / "out.csv"))
    assert sandbox.traffic.faults


@pytest.mark.parametrize("clear", [httpx.ConnectError("refused"), httpx.Response(429)])
@pytest.mark.parametrize("unclear", [httpx.ReadTimeout("slow"), httpx.Response(502)])
@pytest.mark.parametrize("clear_before", [0, 1, 3])
async def test_clear_failures_around_an_unclear_one_leave_an_unsafe_write_unknown(
    mocked, respx_mock, clear, unclear, clear_before
):
    route = respx_mock.post(URL).mock(side_effect=[*[clear] * clear_before, unclear, *[clear] * 3])
    with pytest.raises(ra.OutcomeUnknownError):
        await mocked.rename_record("1", "2")
    assert route.call_count == clear_before + 1
