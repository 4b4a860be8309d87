"""An export whose ids cannot be asked for, because they are hashed or withheld."""

from collections import Counter
from collections.abc import AsyncGenerator, Callable
from typing import IO

import anyio

from redcap_async.errors import InputError, warn
from redcap_async.exports.account import incomplete
from redcap_async.exports.id_listing import Lister, Listing
from redcap_async.exports.requests import Requests
from redcap_async.formats.base import Row
from redcap_async.formats.json import JsonRowParser
from redcap_async.transport.api import Api
from redcap_async.transport.log_lines import logger
from redcap_async.transport.retry import backoff
from redcap_async.transport.spooling import parse_spool, spool


async def fetch_unbatched(
    api: Api, requests: Requests, lister: Lister, listing: Listing
) -> AsyncGenerator[list[Row], None]:
    """`listing` is by hashed id, or has one blank id, or is empty."""
    selection, most = requests.selection, requests.most_ids
    wanted, hashed = selection.records, bool(listing) and "" not in listing
    keep: Callable[[str], bool] | None = None
    parts: list[list[str] | None] = [None]
    if wanted and (hashed or not selection.dates):
        parts = [wanted[start : start + most] for start in range(0, len(wanted), most)]
        keep = listing.__contains__ if selection.dates else None
    elif wanted:
        lowered = {record.lower() for record in wanted}
        keep = lambda record: record.lower() in lowered  # noqa: E731
    warned = False
    for part in parts:
        # The first list was of just these records only if they fit one request.
        is_listed = part is None or (len(parts) == 1 and not selection.dates)
        with spool() as file:
            await _fetch(api, requests, lister, part, listing if is_listed else None, file)
            async for rows in parse_spool(JsonRowParser(), file):
                if requests.id_column not in rows[0] and keep:
                    raise InputError(
                        "This token may not see record ids, and REDCap gives wrong results for "
                        "dates together with records. Leave out one of the two."
                    )
                if requests.id_column not in rows[0] and not warned:
                    warn("This token's export rights withhold the record id column.")
                    warned = True
                yield [row for row in rows if keep(row[requests.id_column])] if keep else rows


async def _fetch(
    api: Api,
    requests: Requests,
    lister: Lister,
    records: list[str] | None,
    listing: Listing | None,
    file: IO[bytes],
) -> None:
    """Into `file`, again and again until it has what the server lists."""
    selection, before = requests.selection, None
    for tries in range(max(2, api.channel.retry.attempts)):
        if tries:
            wait = backoff(api.channel.retry, tries)
            logger.warning("Retrying an export after a short reply; waiting %.1f s", wait)
            await anyio.sleep(wait)
        if tries or listing is None:
            listing = await lister.of(records)
        await api.spooled(requests.data(records), file)
        if not listing:
            return
        arrived: Counter[str] = Counter()
        async for rows in parse_spool(JsonRowParser(), file):
            arrived.update(row.get(requests.id_column, "") for row in rows)
        short = [
            r for r, rows in listing.items() if arrived[r] < (1 if selection.eav else len(rows))
        ]
        if not short:
            return
        # Such a token sees only some columns, and rows that have none of them may be left out.
        may_lack = not selection.is_whole_records and (selection.eav or "" in listing)
        if arrived == before and (may_lack or ("" not in short and all(map(arrived.get, short)))):
            warn(
                "The server twice sent fewer rows than it lists. They may hold none of the chosen "
                "columns, or the export may be too big for one request, which is all that this "
                "token allows. To be sure, export a few forms or events at a time."
            )
            return
        before = arrived
    raise incomplete(short)
