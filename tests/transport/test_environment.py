"""Proxies, certificates and cookies. Every proxy here is on loopback, and connects to nothing."""

import asyncio
import os
import ssl
import sys

import httpx
import pytest
import trustme

import redcap_async as ra
from redcap_async.transport.environment import proxy_for
from tests.support import TOKEN, URL, session


@pytest.fixture(autouse=True)
def clean_environment(monkeypatch):
    for name in list(os.environ):
        if name.lower().endswith("_proxy") or name.startswith("SSL_CERT"):
            monkeypatch.delenv(name)


@pytest.fixture
async def listen():
    """Starts a server that gives one answer, and keeps the head of each request."""
    servers = []

    async def listen(status=b"200 OK", tls=None):
        heads = []

        async def answer(reader, writer):
            heads.append(await reader.read(65536))
            writer.write(b"HTTP/1.1 %s\r\nContent-Length: 6\r\n\r\n16.1.3" % status)
            await reader.read()
            writer.close()

        servers.append(await asyncio.start_server(answer, "127.0.0.1", ssl=tls))
        return f"127.0.0.1:{servers[-1].sockets[0].getsockname()[1]}", heads

    yield listen
    for server in servers:
        server.close()


@pytest.mark.parametrize("setting", ["HTTP_PROXY", "http_proxy", "ALL_PROXY"])
async def test_loopback_bypasses_proxies(listen, monkeypatch, setting):
    (proxy, seen), (server, _) = await listen(), await listen()
    monkeypatch.setenv(setting, f"http://{proxy}")
    async with session(f"http://{server}/api/") as redcap:
        assert await redcap.export_version() == "16.1.3"
    assert not seen


async def test_other_hosts_use_the_proxy_and_its_failure_names_it(listen, monkeypatch):
    proxy, seen = await listen(b"403 Forbidden")
    monkeypatch.setenv("HTTPS_PROXY", f"http://me:secret@{proxy}")
    async with session() as redcap:
        with pytest.raises(ra.UnreachableError, match="HTTPS_PROXY") as raised:
            await redcap.export_version()
    assert seen[0].startswith(b"CONNECT redcap.invalid:443")
    assert "secret" not in str(raised.value)


@pytest.mark.parametrize(
    ("host", "exempt", "is_direct"),
    [
        ("a.invalid", "fd00::/8,::1", False),
        ("[fd00::1]", "fd00::/8", True),
        ("192.0.2.7", "192.0.2.0/24", True),
        ("a.b.invalid", " *.b.invalid", True),
        ("a.invalid", "x,*", True),
        ("a.invalid", "https://a.invalid/api/", True),
        ("redcap.localhost", "", True),
        ("[::ffff:127.0.0.1]", "", True),
    ],
)
def test_no_proxy(monkeypatch, host, exempt, is_direct):
    monkeypatch.setenv("HTTPS_PROXY", "http://127.0.0.1:9")
    monkeypatch.setenv("NO_PROXY", exempt)
    assert (proxy_for(httpx.URL(f"https://{host}/api/")) is None) == is_direct


@pytest.mark.parametrize(
    ("setting", "value"),
    [
        ("ALL_PROXY", "socks5://me:secret@127.0.0.1:9"),
        ("HTTPS_PROXY", "ftp://me:secret@127.0.0.1"),
        ("HTTPS_PROXY", "127.0.0.1:99999"),
        ("SSL_CERT_FILE", "/no/such/file"),
        ("SSL_CERT_FILE", __file__),
    ],
)
async def test_a_setting_that_cannot_work_is_named(monkeypatch, setting, value):
    monkeypatch.setitem(sys.modules, "socksio", None)
    monkeypatch.setenv(setting, value)
    async with session() as redcap:
        with pytest.raises(ra.RedcapError, match=setting) as raised:
            await redcap.export_version()
    assert "secret" not in str(raised.value)


def test_a_port_out_of_range():
    with pytest.raises(ra.InputError, match="port"):
        session("https://redcap.invalid:99999/api/")


async def test_a_closed_client():
    async with httpx.AsyncClient() as client:
        redcap = session(http_client=client)
    with pytest.raises(ra.InputError, match="http_client is closed"):
        await redcap.export_version()


async def test_the_advice_on_certificates_works_in_the_same_process(listen, monkeypatch, tmp_path):
    authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    url = f"https://{(await listen(tls=tls))[0]}/api/"
    async with session(url) as redcap:
        with pytest.raises(ra.UnreachableError, match="SSL_CERT_FILE"):
            await redcap.export_version()
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
    async with session(url) as redcap:
        assert await redcap.export_version() == "16.1.3"


@pytest.mark.parametrize("own", [None, {}, {"sso": "mine"}])
async def test_no_cookie_crosses_tokens(respx_mock, own):
    route = respx_mock.post(URL).respond(text="16.1.3", headers={"set-cookie": "PHPSESSID=1"})
    client = None if own is None else httpx.AsyncClient(cookies=own)
    async with session(http_client=client) as redcap:
        await redcap.export_version()
        await redcap.with_token(TOKEN[::-1]).export_version()
    assert route.calls.last.request.headers.get("cookie") == ("sso=mine" if own else None)


async def test_no_cookie_crosses_while_a_hook_waits_and_the_users_own_may_change(respx_mock):
    cookies = [("set-cookie", "PHPSESSID=1"), ("set-cookie", "gateway=new")]
    route = respx_mock.post(URL).respond(text="16.1.3", headers=cookies)

    async def hook(response):
        if route.call_count == 1:
            await redcap.with_token(TOKEN[::-1]).export_version()

    client = httpx.AsyncClient(event_hooks={"response": [hook]})
    client.cookies.set("gateway", "old", domain="redcap.invalid", path="/api")
    redcap = session(http_client=client)
    await redcap.export_version()
    assert [call.request.headers["cookie"] for call in route.calls] == [
        "gateway=old",
        "gateway=new",
    ]


async def test_a_clients_params_are_merged_and_the_sessions_timeout_applies(respx_mock):
    route = respx_mock.post(url__startswith=URL).respond(json=[])
    client = httpx.AsyncClient(params={"site": "a b", "page": "theirs"}, timeout=1)
    await session(http_client=client, timeout=77).lock_status("1")
    request = route.calls.last.request
    assert request.url.params.get_list("page") == ["status"]
    assert (request.url.params["prefix"], request.url.params["site"]) == ("locking_api", "a b")
    assert request.extensions["timeout"]["read"] == 77
