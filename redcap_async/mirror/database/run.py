"""One sync: find what changed, fetch it and a sample beside it, or else load everything."""

import functools
import hashlib
import heapq
from dataclasses import dataclass, replace
from functools import partial

import orjson

from redcap_async.arguments import StrPath
from redcap_async.bulk.scheduler import gather
from redcap_async.errors import BadReplyError, InputError, warn
from redcap_async.exports.account import warn_of_columns
from redcap_async.exports.export import Export, drain
from redcap_async.exports.id_listing import Lister, Listing, Places
from redcap_async.exports.plan import plan
from redcap_async.exports.requests import Requests
from redcap_async.exports.selection import Selection
from redcap_async.files.pages import Page
from redcap_async.mirror.database.connection import Database, transaction
from redcap_async.mirror.database.server_clock import read_clock
from redcap_async.mirror.database.shapes import are_all_there
from redcap_async.mirror.database.state import (
    Known,
    State,
    read_known,
    read_state,
    write_known,
    write_state,
)
from redcap_async.mirror.database.tables import SyncedTables
from redcap_async.reports import SyncReport
from redcap_async.session.api import SessionApi
from redcap_async.session.design_reading import events_by_form, read_dictionary, setting
from redcap_async.transport import telemetry
from redcap_async.transport.api import reading

_AUDITED_ONE_IN = 50
_FLAGS = dict.fromkeys(
    ("exportSurveyFields", "exportDataAccessGroups", "exportBlankForGrayFormStatus"), True
)
_SETTINGS = ("is_longitudinal", "has_repeating_instruments_or_events", "missing_data_codes")


async def sync(api: SessionApi, place: StrPath, selection: Selection, *, full: bool) -> SyncReport:
    selection = replace(selection, flags=selection.flags | _FLAGS)
    async with transaction(place) as database:
        report = await _Sync(replace(api, bulk=True), database, selection, full=full).run()
    telemetry.count_records("export", len(report.added) + len(report.updated), report._rows)
    return report


@dataclass(frozen=True)
class _TableWriter:
    """Writes pages to the synced tables, in the database's own thread."""

    database: Database
    tables: SyncedTables

    async def write(self, page: Page) -> None:
        batch = await page.table()
        await self.database.run(lambda _: self.tables.write(batch))


class _Sync:
    """One run of a sync.

    All that it writes is in one transaction, so readers see the whole run or none of it.
    """

    def __init__(
        self, api: SessionApi, database: Database, selection: Selection, *, full: bool
    ) -> None:
        self._api = api
        self._database = database
        self._selection = selection
        self._is_forced = full

    async def run(self) -> SyncReport:
        old = self._old = await self._database.run(read_state)
        new = await self._read_project()
        if old and (old.server, old.project_id) != (new.server, new.project_id):
            raise InputError(
                f"This database belongs to project {old.project_id} at {old.server}. Sync to "
                "another one. If that server has moved, correct its address in _redcap_sync."
            )
        is_intact = await self._database.run(partial(are_all_there, ours=old.tables if old else ()))
        self._is_redesigned = not old or old.design != new.design
        self._known = await self._database.run(read_known) if old else {}
        self._export = export = await self._listed()
        if export.listing is None:
            warn("This token's record ids are hashed, so every sync loads all records again.")
        tables, is_full = None, False
        may_update = is_intact and not (self._is_redesigned or self._is_forced)
        if old and may_update and export.listing is not None and not new.at.is_well_before(old.at):
            tables = await self._update(old, new)
        if not tables:
            tables, is_full = await self._reload(), True
        report = await self._account_for(tables, new.run, is_full=is_full)
        own = self._tables if is_full or not old else old.tables
        state = replace(new, columns=tables.columns, tables=own)
        await self._database.run(lambda db: write_state(db, state))
        return report

    async def _read_project(self) -> State:
        """The clock is read before any record, so that a later edit falls to the next run."""
        api, recall, selection = self._api, self._api.recall(), self._selection
        at, self._dictionary, groups = await gather(
            partial(read_clock, api),
            partial(read_dictionary, recall),
            partial(api.rows_if_allowed, reading("dag")),  # a renamed one changes no record's date
        )
        info = await recall.get("project")
        is_longitudinal = setting(info, "is_longitudinal")
        self._events = await events_by_form(api) if is_longitudinal else None
        chosen = (selection.forms, selection.fields, selection.events)
        design = [
            self._dictionary.metadata,
            [info.get(name) for name in _SETTINGS],
            self._events,
            [group.get("unique_group_name") for group in groups or ()],
            [names and sorted(names) for names in chosen],
        ]
        return State(
            run=self._old.run + 1 if self._old else 1,
            server=str(api.channel.url),
            project_id=str(info.get("project_id")),
            at=at,
            design=hashlib.sha256(orjson.dumps(design, default=str)).hexdigest(),
            columns=[],
            tables=[],
        )

    async def _listed(self) -> Export:
        """A record that the list lacks is asked for again, since it would be deleted."""
        for _ in range(3):
            export = await plan(self._api, self._selection, self._dictionary)
            if (listing := export.listing) is None or self._selection.is_empty:
                return export
            missing = [record for record in self._known if record not in listing]
            self._check_loss(len(missing))
            if not await self._any_exists(missing, listing):
                return export
        raise BadReplyError("The server's list of records keeps leaving some out. Try again later.")

    async def _any_exists(self, ids: list[str], listing: Listing) -> bool:
        requests = Requests(self._selection, self._dictionary)
        for start in range(0, len(ids), requests.most_ids):
            found = await Lister(self._api, requests).of(ids[start : start + requests.most_ids])
            if not found.keys() <= listing.keys():  # it may be listed in another case
                return True
        return False

    def _check_loss(self, lost: int) -> None:
        if lost > max(10, len(self._known) / 5) and not self._is_forced:
            narrowed = " or the selection narrowed" * self._is_redesigned
            raise InputError(
                f"{lost:,} of the database's {len(self._known):,} records are no longer listed, so "
                "nothing was changed. The token may have been moved into a data access group"
                f"{narrowed}. If they should go, pass full=True."
            )

    async def _update(self, old: State, new: State) -> SyncedTables | None:
        """None if everything must be loaded again."""
        known, listing = self._known, self._export.listing or {}
        since = {"dateRangeBegin": old.at.start_of_changes(new.at).isoformat(" ", "seconds")}
        recent = Lister(
            self._api, Requests(replace(self._selection, dates=since), self._dictionary)
        )
        changed = set(await recent.of(None)) if listing else set()
        changed.update(
            r for r, rows in listing.items() if r not in known or known[r].places != _hash(rows)
        )
        others = (record for record in listing if record not in changed)
        count = -(-len(listing) // _AUDITED_ONE_IN)
        audited = heapq.nsmallest(count, others, lambda record: known[record].checked_in_run)
        wanted = (changed & listing.keys()).union(audited)
        tables = await self._tables_for(old.columns)
        self._removed = [record for record in known if record in wanted or record not in listing]
        await self._database.run(lambda _: tables.remove(self._removed))
        if wanted and not await self._fetch(self._export.only(wanted), tables):
            return None
        differing = {
            r for r in audited if tables.contents.get(r, known[r].content) != known[r].content
        }
        if differing and not differing <= (await recent.of(None)).keys():
            warn(
                "A record differs from the database, though REDCap does not list it as changed. "
                "All records were loaded again. If this keeps happening, sync with full=True."
            )
            return None
        return tables

    async def _fetch(self, export: Export, tables: SyncedTables) -> bool:
        """False if the records come with other columns."""
        async with export.pages(prefer_tables=True) as pages:
            async for page in pages:
                if export.columns != tables.columns:
                    return False
                await _TableWriter(self._database, tables).write(page)
        return True

    async def _reload(self) -> SyncedTables:
        export, self._tables = self._export, self._old.tables if self._old else []
        self._has_own_tables, self._removed = self._old is not None, list(self._known)

        async def begin(columns: list[str]) -> _TableWriter:
            return _TableWriter(self._database, await self._emptied(columns))

        writer = await drain(export, begin, prefer_tables=True)
        if not self._selection.is_whole_records:
            warn_of_columns(await export.withheld())
        return writer.tables

    async def _emptied(self, columns: list[str]) -> SyncedTables:
        if self._dictionary.id_field not in columns:
            raise InputError(
                "This token may not export record ids, which a sync needs as its keys."
            )
        tables, ours = (
            await self._tables_for(columns),
            self._tables if self._has_own_tables else None,
        )
        self._tables = await self._database.run(lambda _: tables.start_afresh(ours))
        self._has_own_tables = True
        return tables

    async def _tables_for(self, columns: list[str]) -> SyncedTables:
        return await self._database.run(
            lambda db: SyncedTables(db, columns, self._dictionary, self._events)
        )

    async def _account_for(self, tables: SyncedTables, run: int, *, is_full: bool) -> SyncReport:
        known, contents, listing = self._known, tables.contents, self._export.listing or {}
        deleted = [record for record in self._removed if record not in contents]
        self._check_loss(len(deleted))
        fetched = (
            (r, Known(_hash(listing.get(r, ())), content, run)) for r, content in contents.items()
        )
        await self._database.run(lambda db: write_known(db, fetched))
        added = [record for record in contents if record not in known]
        return SyncReport(
            added=added,
            updated=[
                r for r, content in contents.items() if r in known and known[r].content != content
            ],
            deleted=deleted,
            full=is_full,
            _records=len(known) + len(added) - len(deleted),
            _rows=self._export.rows if is_full else sum(map(len, listing.values())),
        )


@functools.lru_cache(maxsize=64)
def _hash(places: Places) -> str:
    return hashlib.blake2b(orjson.dumps(places), digest_size=8).hexdigest()
