"""Planning an export: which records it has, and how they can be fetched."""

import re

from redcap_async.bulk.progress import Meter
from redcap_async.dictionary.fields import Dictionary
from redcap_async.errors import ApiError
from redcap_async.exports.batched import Batched
from redcap_async.exports.export import Export, Fetching, UsersExport
from redcap_async.exports.id_listing import Lister
from redcap_async.exports.requests import Requests
from redcap_async.exports.selection import Selection
from redcap_async.exports.single import Single
from redcap_async.exports.unknown_names import check_events
from redcap_async.session.api import SessionApi
from redcap_async.session.design_memory import Recall
from redcap_async.session.design_reading import read_dictionary, read_fields, with_empty_forms
from redcap_async.session.merging import MOST_RECORDS
from redcap_async.transport.log_lines import logger

_HASH = re.compile(r"[0-9a-f]{32}")


async def plan_for_user(
    api: SessionApi, selection: Selection, recall: Recall, *, typed: bool = False
) -> Export:
    """Plan an export that warns of what it lacks. Typing it needs more of the dictionary."""
    meter = Meter(selection.progress)
    is_small = 0 < len(selection.records or ()) <= MOST_RECORDS and not api.bulk
    api = meter.watch(api, bulk=not is_small)
    recall = recall.afresh(api)
    dictionary = await (read_dictionary if typed else read_fields)(recall)
    requests = Requests(selection, await with_empty_forms(recall, dictionary, selection.statuses))
    return UsersExport(api, requests, await _fetching(api, requests), meter)


async def plan(api: SessionApi, selection: Selection, dictionary: Dictionary) -> Export:
    """Plan an export for the library's own use, which deals with withheld columns and renames."""
    requests = Requests(selection, dictionary)
    return Export(api, requests, await _fetching(api, requests), Meter(selection.progress))


async def _fetching(api: SessionApi, requests: Requests) -> Fetching:
    selection, lister = requests.selection, Lister(api, requests)
    if selection.is_empty:
        return Single(api, requests, lister, {})
    try:
        listing = await lister.first()
    except ApiError as error:
        if type(error) is ApiError:
            await check_events(api, selection.events)
        raise
    if not listing:
        await check_events(api, selection.events)
    # An empty list can also mean that this token may not see the id column.
    if not listing or "" in listing:
        return Single(api, requests, lister, listing)
    first = next(iter(listing))
    if all(map(_HASH.fullmatch, listing)) and first not in await lister.of([first]):
        logger.info("Ids are hashed for this token, so the export is not batched")
        return Single(api, requests, lister, listing)
    api.facts.sees_ids = True
    return Batched(api, requests, lister, lister.wanted(listing))
