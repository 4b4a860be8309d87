"""A report with labels as headers. It comes only as CSV, which cannot say that it was cut."""

from collections.abc import AsyncGenerator
from dataclasses import replace
from typing import IO

import anyio

from redcap_async.errors import BadReplyError
from redcap_async.formats.base import Parser, Row
from redcap_async.formats.csv import CsvParser
from redcap_async.formats.json import JsonRowParser
from redcap_async.transport.api import Api, Call
from redcap_async.transport.log_lines import logger
from redcap_async.transport.reply import Reply
from redcap_async.transport.retry import backoff
from redcap_async.transport.spooling import parse_spool, spool


async def csv_report(api: Api, call: Call) -> AsyncGenerator[list[Row], None]:
    """One with no rows, or no final line end, counts only if the same report as JSON agrees."""
    policy = api.channel.retry
    with spool() as file:

        async def read(reply: Reply) -> tuple[bool, tuple[int, list[str]]]:
            await reply.save(file)
            return reply.tail.endswith(b"\n"), await _outline(CsvParser(), file)

        for tries in range(1, policy.attempts + 1):
            is_ended, outline = await api.send(call, read)
            if (is_ended and outline[0]) or outline == await _outline_as_json(api, call):
                break
            if tries == policy.attempts:
                raise BadReplyError(
                    "The report's CSV keeps arriving empty or cut short. "
                    "Leave out raw_or_label_headers, so that it can come as JSON."
                )
            wait = backoff(policy, tries)
            logger.warning("Retrying a report after a short reply; waiting %.1f s", wait)
            await anyio.sleep(wait)
        async for rows in parse_spool(CsvParser(), file):
            yield rows


async def _outline_as_json(api: Api, call: Call) -> tuple[int, list[str]]:
    params = {**call.params, "format": "json", "rawOrLabelHeaders": None, "csvDelimiter": None}
    with spool() as file:
        await api.spooled(replace(call, params=params), file)
        return await _outline(JsonRowParser(), file)


async def _outline(parser: Parser[Row], file: IO[bytes]) -> tuple[int, list[str]]:
    """The number of rows, and the last one's values."""
    count, last = 0, list[str]()
    async for rows in parse_spool(parser, file):
        count, last = count + len(rows), list(rows[-1].values())
    return count, last
