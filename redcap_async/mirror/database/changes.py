"""What a sync must fetch, and the fetching of it. Nothing here touches the database."""

import functools
import hashlib
import heapq
from collections.abc import Collection
from contextlib import aclosing
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from typing import IO

import orjson

from redcap_async.bulk.scheduler import gather
from redcap_async.dictionary.fields import Dictionary
from redcap_async.errors import BadReplyError, InputError
from redcap_async.exports.export import Export, drain
from redcap_async.exports.id_listing import Lister, Listing, Places
from redcap_async.exports.plan import plan
from redcap_async.exports.requests import Requests
from redcap_async.exports.selection import Selection
from redcap_async.formats.json import JsonRowParser
from redcap_async.formats.key_columns import DAG, SURVEY_ID
from redcap_async.mirror.database.staging import Staged
from redcap_async.mirror.database.state import Known
from redcap_async.session.api import SessionApi

_AUDITED_ONE_IN = 50
_MOST_TRIES = 3
HASHED = "the token's record ids are hashed"
UNLISTED_CHANGE = "a record differed, though REDCap did not list it as changed"


@dataclass(frozen=True, repr=False)
class Fetched:
    """The records to write, and the project's list of all its records."""

    staged: Staged
    listing: Listing | None
    """It is None where the ids are hashed."""
    rows: int
    """Of the whole project."""
    withheld: list[str]


class Changes:
    """Owns one run's selection and what the database knows of each record.

    A record is taken for deleted only once the server has been asked for it by its id.
    """

    def __init__(
        self,
        api: SessionApi,
        selection: Selection,
        dictionary: Dictionary,
        known: dict[str, Known],
        file: IO[bytes],
    ) -> None:
        self.statuses = _statuses_for_checkboxes(selection, dictionary)
        self._hidden = set(self.statuses)
        if not selection.is_whole_records and SURVEY_ID not in (selection.fields or ()):
            self._hidden.add(SURVEY_ID)  # It can be a person's name.
        if self.statuses:
            selection = replace(selection, fields=[*(selection.fields or ()), *self.statuses])
        self._api = api
        self._selection = selection
        self._dictionary = dictionary
        self._known = known
        self._file = file

    async def everything(self, columns: list[str]) -> Fetched:
        """`columns` are those that the database has now."""
        export = await self._listed()
        staged = await drain(export, self._begin, prefer_tables=True)
        if not staged.contents:  # With no rows, nothing shows which survey columns there are.
            surveys = [n for n in columns if n == SURVEY_ID or self._dictionary.is_timestamp(n)]
            staged = await self._begin(list(dict.fromkeys([*staged.columns, *surveys])))
        withheld = [] if self._selection.is_whole_records else await export.withheld()
        asked = [name for name in withheld if name not in self._hidden]
        return Fetched(staged, export.listing, export.rows, asked)

    async def since(self, start: datetime, columns: list[str], stale: set[str]) -> Fetched | str:
        """Fetch what has changed, the `stale` and a sample, or say why all must be loaded."""
        dates = {"dateRangeBegin": start.isoformat(" ", "seconds")}
        recent = Lister(
            self._api, Requests(replace(self._selection, dates=dates), self._dictionary)
        )
        for _ in range(_MOST_TRIES):
            export, dated, regrouped = await gather(
                self._listed, partial(recent.of, None), partial(self._regrouped, columns)
            )
            if (listing := export.listing) is None:
                return HASHED
            changed = {*dated, *regrouped, *stale, *self._reshaped(listing)} & listing.keys()
            audited = self._sample(listing, changed)
            some = export.only([*changed, *audited])
            if changed or audited:
                # For so few, the request that checks CSV would cost more than CSV saves.
                staged = await drain(some, self._begin, prefer_tables=some.is_large)
            else:
                staged = await self._begin(columns)
            if staged.columns != columns:
                return "the records come with other columns"
            if some.changes.shrunk:  # It may have been renamed, and be missing from this list.
                continue
            known = self._known
            differing = {r for r in audited if staged.contents.get(r) != known[r].content}
            if differing and not differing <= (await recent.of(None)).keys():
                return UNLISTED_CHANGE
            return Fetched(staged, listing, sum(map(len, listing.values())), [])
        return "records kept being renamed or deleted"

    async def _begin(self, columns: list[str]) -> Staged:
        id_field = self._dictionary.id_field
        if id_field not in columns:
            raise InputError(
                "This token may not export record ids, which a sync needs as its keys."
            )
        return Staged(self._file, columns, self._hidden, id_field)

    async def _listed(self) -> Export:
        for _ in range(_MOST_TRIES):
            export = await plan(self._api, self._selection, self._dictionary)
            if (listing := export.listing) is None or self._selection.is_empty:
                return export
            if not await self._any_exists([r for r in self._known if r not in listing], listing):
                return export
        raise BadReplyError("The server's list of records keeps leaving some out. Try again later.")

    async def _any_exists(self, ids: list[str], listing: Listing) -> bool:
        requests = Requests(self._selection, self._dictionary)
        for start in range(0, len(ids), requests.most_ids):
            found = await Lister(self._api, requests).of(ids[start : start + requests.most_ids])
            if not found.keys() <= listing.keys():  # It may be listed in another case.
                return True
        return False

    async def _regrouped(self, columns: Collection[str]) -> set[str]:
        """Renaming a group changes no record's date, and most tokens may not list the groups."""
        found: set[str] = set()
        if DAG not in columns or self._selection.is_empty:
            return found
        requests = Requests(self._selection, self._dictionary)
        call = requests.data(None, ([], []), exportSurveyFields=None)
        async with aclosing(self._api.stream(call, JsonRowParser())) as lists:
            async for rows in lists:
                for row in rows:
                    known = self._known.get(record := row.get(requests.id_column, ""))
                    if known and (known.data_access_group or "") != row.get(DAG, ""):
                        found.add(record)
        return found

    def _reshaped(self, listing: Listing) -> list[str]:
        """Return the records that are new, or have gained or lost a row."""
        known = self._known
        return [
            r for r, own in listing.items() if r not in known or known[r].places != hash_of(own)
        ]

    def _sample(self, listing: Listing, changed: set[str]) -> list[str]:
        others = (record for record in listing if record not in changed)
        count = -(-len(listing) // _AUDITED_ONE_IN)
        return heapq.nsmallest(count, others, lambda record: self._known[record].checked_in_run)


def _statuses_for_checkboxes(selection: Selection, dictionary: Dictionary) -> list[str]:
    """Only its status tells a form that was never opened from one with no box ticked."""
    chosen = Requests(selection, dictionary).columns
    boxes = (dictionary.columns[name] for name in chosen)
    statuses = dict.fromkeys(f"{box.form}_complete" for box in boxes if box.kind == "checkbox")
    return [name for name in statuses if name not in chosen]


@functools.lru_cache(maxsize=64)
def hash_of(places: Places) -> str:
    return hashlib.blake2b(orjson.dumps(places), digest_size=8).hexdigest()
