"""A report with labels as headers. It comes only as CSV, which cannot say that it was cut."""

from collections.abc import AsyncGenerator
from dataclasses import replace
from functools import partial
from typing import IO

from redcap_async.errors import BadReplyError
from redcap_async.formats.base import Parser, Row
from redcap_async.formats.csv import CsvParser
from redcap_async.formats.json import JsonRowParser
from redcap_async.transport.api import Api, Call
from redcap_async.transport.reply import Reply
from redcap_async.transport.retry import Resend, resending
from redcap_async.transport.spooling import parse_spool, spool


async def csv_report(api: Api, call: Call) -> AsyncGenerator[list[Row], None]:
    with spool() as file:
        await resending(partial(_attempt, api, call, file), 0)
        async for rows in parse_spool(CsvParser(), file):
            yield rows


async def _attempt(api: Api, call: Call, file: IO[bytes], failures: int) -> Resend[int] | None:
    """A CSV with no rows, or no final line end, counts only if the same report as JSON agrees."""

    async def read(reply: Reply) -> tuple[bool, tuple[int, list[str]]]:
        await reply.save(file)
        return reply.tail.endswith(b"\n"), await _outline(CsvParser(), file)

    is_ended, outline = await api.send(call, read)
    if (is_ended and outline[0]) or outline == await _outline_as_json(api, call):
        return None
    error = BadReplyError(
        "The report's CSV keeps arriving empty or cut short. "
        "Leave out raw_or_label_headers, so that it can come as JSON."
    )
    if failures + 1 >= api.channel.retry.attempts:
        raise error
    verdict = api.short_reply(error, failures=failures + 1)
    api.note_resend("Retrying a report", verdict, verdict.wait)
    return Resend(failures + 1, verdict.wait)


async def _outline_as_json(api: Api, call: Call) -> tuple[int, list[str]]:
    params = {**call.params, "format": "json", "rawOrLabelHeaders": None, "csvDelimiter": None}
    with spool() as file:
        await api.spooled(replace(call, params=params), file)
        return await _outline(JsonRowParser(), file)


async def _outline(parser: Parser[Row], file: IO[bytes]) -> tuple[int, list[str]]:
    """Return the number of rows, and the last one's values."""
    count, last = 0, list[str]()
    async for rows in parse_spool(parser, file):
        count, last = count + len(rows), list(rows[-1].values())
    return count, last
