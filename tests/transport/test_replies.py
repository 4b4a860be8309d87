"""Replies that look whole and are not, and replies that look like failures and are not."""

import gzip
import random

import httpx
import pytest

import redcap_async as ra
from tests.support import URL, classic_project, field, session, tapped

BAN, BAD_TOKEN = "banned due to suspected abuse", "You do not have permissions to use the API"
FILE = {"content-type": 'application/pdf; name="a.pdf"', "content-encoding": "gzip"}
CONTENT = b"%PDF" + random.Random(0).randbytes(50_000)
PACKED = gzip.compress(CONTENT)


def serving(*bodies, streamed=True):
    """A session whose server sends these in turn, and then the last for ever."""
    sent = []

    async def chunks(body):
        for start in range(0, len(body), 1000):
            yield body[start : start + 1000]

    def answer(request):
        assert request.headers["accept-encoding"] == "gzip"
        sent.append(body := bodies[min(len(sent), len(bodies) - 1)])
        return httpx.Response(200, headers=FILE, content=chunks(body) if streamed else body)

    return session(http_client=httpx.AsyncClient(transport=httpx.MockTransport(answer))), sent


@pytest.mark.parametrize("streamed", [True, False])
@pytest.mark.parametrize("end", [0, 5, 25_000, -8, -1])
async def test_a_cut_gzip_reply_is_retried_and_then_an_error(tmp_path, end, streamed):
    redcap, _ = serving(PACKED[:end], PACKED, streamed=streamed)
    assert (await redcap.export_pdf()).content == CONTENT
    redcap, sent = serving(PACKED[:end], streamed=streamed)
    with pytest.raises(ra.BadReplyError, match="cut short"):
        await redcap.download_file("1", "scan", tmp_path)
    assert (len(sent), list(tmp_path.iterdir())) == (4, [])


@pytest.mark.parametrize("parts", [[b"a" * 5_000_000], [b"a" * 2**20], [CONTENT, b"", CONTENT]])
async def test_whole_gzip_replies_are_read_to_their_last_member(parts):
    redcap, _ = serving(b"".join(map(gzip.compress, parts)))
    assert (await redcap.export_file("1", "scan")).content == b"".join(parts)


@pytest.mark.parametrize("padding", [b"\n", bytes(3000)])
async def test_padding_after_a_whole_gzip_reply_is_ignored(padding):
    assert (await serving(PACKED + padding)[0].export_file("1", "scan")).content == CONTENT


async def test_a_damaged_gzip_reply_is_an_error():
    with pytest.raises(ra.BadReplyError, match="damaged"):
        await serving(PACKED[:-5] + b"wrong")[0].export_file("1", "scan")


@pytest.mark.parametrize("words", [BAN, BAD_TOKEN, "ran out of server memory"])
@pytest.mark.parametrize("shape", ["{}", "Were you {}?", "Your IP address has been {}."])
async def test_a_failures_words_in_a_label_or_an_echo_are_only_text(sandbox, words, shape):
    text = shape.format(words)
    token = await classic_project(sandbox, field("why", field_label=text))
    redcap, _ = tapped(sandbox, token)
    await redcap.import_records([{"record_id": "1", "why": "x"}])
    assert (await redcap.export_records(raw_or_label_headers="label"))[0][text] == "x"
    for call in (
        redcap.delete_records(text),
        redcap.rename_record(text, "2"),
        redcap.export_metadata(fields=text),
        redcap.lock_status(text),
        redcap.import_users([{"username": "a", "data_access_group": text}]),
    ):
        with pytest.raises(ra.ApiError) as raised:
            await call
        assert type(raised.value) is ra.ApiError
    assert await redcap.export_version()


@pytest.mark.parametrize(
    ("status", "body", "kind"),
    [
        (403, f"Your IP address has been {BAN}.", ra.BannedError),
        (200, f"You have been {BAN}, sorry.\nAsk your administrator.", ra.BannedError),
        (200, f"<html><body>This computer was {BAN}", ra.BannedError),
        (403, f'{{"error":"{BAD_TOKEN}"}}', ra.AuthenticationError),
    ],
)
async def test_the_servers_own_words_count_whatever_was_sent(
    mocked, respx_mock, status, body, kind
):
    respx_mock.post(URL).respond(status, text=body)
    with pytest.raises(kind):
        await mocked.delete_records([BAN, BAD_TOKEN])


@pytest.mark.parametrize("status", [200, 400])
async def test_the_words_count_anywhere_in_a_message(mocked, respx_mock, status):
    respx_mock.post(URL).respond(status, json={"error": f"Sorry: this address was {BAN} today"})
    with pytest.raises(ra.BannedError):
        await mocked.export_version()
