"""A session shares its process with an application, and lets only its own errors escape."""

import gzip
import zlib
from contextvars import ContextVar
from functools import partial

import anyio
import httpx
import pytest

import redcap_async as ra
from redcap_async.transport import reply
from tests.support import array, is_batch, on_both_loops, people, tapped

USER = ContextVar("user", default=None)


@on_both_loops
async def test_calls_from_all_of_anyios_threads_finish(sandbox, token, tmp_path):
    anyio.to_thread.current_default_thread_limiter().total_tokens = 1
    async with sandbox.connect(token, rate_limit_store=tmp_path / "limit") as redcap:
        call = partial(anyio.from_thread.run, redcap.import_records, people(20))
        assert (await anyio.to_thread.run_sync(call)).count == 20


@on_both_loops
async def test_a_request_runs_in_its_own_callers_context_or_in_none(sandbox, token):
    seen = []

    async def hook(form, send):
        if is_batch(form):
            seen.append((array(form, "records"), USER.get()))

    async def handler(record):
        USER.set(record)
        await redcap.export_records(records=record)

    async with tapped(sandbox, token, hook)[0] as redcap:
        await redcap.import_records(people(30))
        for count in (3, 30):
            async with anyio.create_task_group() as group:
                for record in range(1, count + 1):
                    group.start_soon(handler, str(record))
    assert {len(ids) == 1 for ids, _ in seen} == {True, False}
    assert all(user == (ids[0] if len(ids) == 1 else None) for ids, user in seen)


def answering(sandbox, token, body, **headers):
    async def answer(form, send):
        return httpx.Response(200, headers=headers, stream=httpx.ByteStream(body))

    return tapped(sandbox, token, answer)[0]


@pytest.mark.parametrize(
    ("encoding", "pack"),
    [
        ("gzip, gzip", lambda data: gzip.compress(gzip.compress(data))),
        ("deflate, gzip", lambda data: gzip.compress(zlib.compress(data))),
        ("deflate", partial(zlib.compress, wbits=-15)),
    ],
)
async def test_a_reply_is_held_to_the_limit_however_it_is_packed(
    sandbox, token, monkeypatch, encoding, pack
):
    monkeypatch.setattr(reply, "MAX_IN_MEMORY", 2**21)
    headers = {"content-encoding": encoding}
    assert await answering(sandbox, token, pack(b"14.0.1"), **headers).export_version() == "14.0.1"
    with pytest.raises(ra.LimitError):
        await answering(sandbox, token, pack(b"1" * 2**23), **headers).export_version()
    with pytest.raises(ra.BadReplyError):
        await answering(sandbox, token, pack(b"14.0.1")[:-5], **headers).export_version()


@pytest.mark.parametrize("number", [b"9" * 5000, b"1e" + b"9" * 5000], ids=["digits", "exponent"])
async def test_an_absurd_number_raises_an_error_of_ours(sandbox, token, number):
    with pytest.raises(ra.LimitError, match="digits"):
        await answering(sandbox, token, b'[{"a":%s}]' % number).export_arms()
    with pytest.raises(ra.OutcomeUnknownError):
        await answering(sandbox, token, number).delete_arms([1])


@pytest.mark.parametrize("number", [2**64, -(2**63) - 1, 10**40 + 1])
async def test_a_modules_big_integers_stay_exact(sandbox, token, number):
    answer = await answering(sandbox, token, b'{"n":[%d]}' % number).call_module("m", "a")
    assert repr(answer.json()) == repr({"n": [number]})


@pytest.mark.parametrize(
    "place",
    [
        "cache:6379",
        "10.0.0.1:6379/0",
        "[::1]:6379",
        "host=db dbname=study",
        "me:pw@db",
        " db:6379",
        "me@db:5432",
        "port=5432 user=me",
    ],
)
async def test_a_servers_address_never_becomes_a_file(
    sandbox, token, redcap, place, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ra.InputError, match="redis://"):
        sandbox.connect(token, rate_limit_store=place)
    with pytest.raises(ra.InputError, match="postgresql://"):
        await redcap.sync_records(place)
    assert not list(tmp_path.iterdir())


async def test_an_absurd_integer_is_sent_whole(sandbox, token, redcap):
    await redcap.import_records([people(1)[0] | {"name": 10**5000}])
    assert sandbox.records(token)[0]["name"] == "1" + "0" * 5000
