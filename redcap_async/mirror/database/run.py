"""One sync: read the project, fetch what changed or else everything, write it, and say so."""

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import IO, Any, NamedTuple

import orjson
import sqlalchemy as sa

from redcap_async.arguments import StrPath
from redcap_async.bulk.scheduler import gather
from redcap_async.dictionary.fields import Dictionary
from redcap_async.errors import InputError, warn
from redcap_async.exports.account import words_for_absent
from redcap_async.exports.selection import Selection
from redcap_async.files.writers.tables import FormEvents
from redcap_async.mirror.database import about, version_1
from redcap_async.mirror.database.changes import HASHED, UNLISTED_CHANGE, Changes, Fetched, hash_of
from redcap_async.mirror.database.connection import Database, transaction
from redcap_async.mirror.database.inventory import Losses, losses_between, take_inventory
from redcap_async.mirror.database.server_clock import read_clock
from redcap_async.mirror.database.shapes import are_all_there
from redcap_async.mirror.database.state import (
    Known,
    State,
    count_misfits,
    read_known,
    read_state,
    write_known,
    write_state,
)
from redcap_async.mirror.database.tables import SyncedTables
from redcap_async.mirror.lost_records import is_too_many_to_lose
from redcap_async.reports import SyncReport
from redcap_async.session.api import SessionApi
from redcap_async.session.design_reading import events_by_form, read_dictionary, setting
from redcap_async.transport import telemetry
from redcap_async.transport.api import reading
from redcap_async.transport.spooling import spool
from redcap_async.transport.tasks import in_thread

_FLAGS = dict.fromkeys(
    ("exportSurveyFields", "exportDataAccessGroups", "exportBlankForGrayFormStatus"), True
)
_SETTINGS = ("is_longitudinal", "has_repeating_instruments_or_events", "missing_data_codes")
_WARNINGS = {
    HASHED: "This token's record ids are hashed, so every sync loads all records again.",
    UNLISTED_CHANGE: (
        "A record differs from the database, though REDCap does not list it as changed. All "
        "records were loaded again. If this keeps happening, use sync_records with full=True."
    ),
}


class Synced(NamedTuple):
    """How a run ended, and how much the database holds now."""

    report: SyncReport
    records: int
    rows: int
    warnings: list[str]


class _Project(NamedTuple):
    """What the server says of the project at the start of a run."""

    state: State
    dictionary: Dictionary
    form_events: FormEvents
    events: list[Any]
    arms: list[Any]


async def sync(api: SessionApi, place: StrPath, selection: Selection, *, full: bool) -> Synced:
    selection = replace(selection, flags=selection.flags | _FLAGS)
    api = replace(api, bulk=True)
    async with transaction(place) as database:
        old = await database.run(read_state)
        project = await _read_project(api, selection, old)
        with spool() as file:
            synced = await _Sync(database, old, project, is_forced=full).run(api, selection, file)
    report = synced.report
    telemetry.count_records("export", len(report.added) + len(report.updated), synced.rows)
    for message in synced.warnings:
        warn(message)
    return synced


async def _read_project(api: SessionApi, selection: Selection, old: State | None) -> _Project:
    """The clock is read before any record, so that a later edit falls to the next run."""
    recall = api.recall()
    at, dictionary, groups = await gather(
        partial(read_clock, api),
        partial(read_dictionary, recall),
        partial(api.rows_if_allowed, reading("dag")),
    )
    info = await recall.get("project")
    server, project_id = str(api.channel.url), str(info.get("project_id"))
    if old and (old.server, old.project_id) != (server, project_id):
        raise InputError(
            f"This database belongs to project {old.project_id} at {old.server}. Sync to "
            "another one. If that server has moved, correct its address in _redcap_sync."
        )
    form_events = events = arms = None
    if setting(info, "is_longitudinal"):
        lists = (partial(api.rows_if_allowed, reading(content)) for content in ("event", "arm"))
        form_events, events, arms = await gather(partial(events_by_form, api), *lists)
    chosen = (selection.forms, selection.fields, selection.events)
    # Stored databases hold this hash, so any change to what goes into it reloads them all.
    design = [
        dictionary.metadata,
        [info.get(name) for name in _SETTINGS],
        form_events,
        [group.get("unique_group_name") for group in groups or ()],
        [names and sorted(names) for names in chosen],
    ]
    state = State(
        run=old.run + 1 if old else 1,
        server=server,
        project_id=project_id,
        at=at,
        design=hashlib.sha256(orjson.dumps(design, default=str)).hexdigest(),
        columns=old.columns if old else [],
        tables=old.tables if old else [],
    )
    return _Project(state, dictionary, form_events, events or [], arms or [])


class _Sync:
    """One run of a sync.

    All that it writes is in one transaction, so readers see the whole run or none of it.
    """

    def __init__(
        self, database: Database, old: State | None, project: _Project, *, is_forced: bool
    ) -> None:
        self._database = database
        self._old = old
        self._project = project
        self._is_forced = is_forced
        self._is_version_1 = old is not None and old.version == 1
        self._known: dict[str, Known] = {}
        self._found = version_1.Findings({}, set())

    async def run(self, api: SessionApi, selection: Selection, file: IO[bytes]) -> Synced:
        old, new, database = self._old, self._project.state, self._database
        is_intact = await database.run(partial(are_all_there, ours=new.tables))
        if old:
            self._known = await database.run(partial(read_known, version=old.version))
        changes = Changes(api, selection, self._project.dictionary, self._known, file)
        reason = self._reason_to_reload(changes, is_intact=is_intact)
        if old and not reason:
            if self._is_version_1:
                await database.run(self._look_through_version_1)
            start = old.at.start_of_changes(new.at)
            fetched = await changes.since(start, old.columns, self._found.stale)
            if not isinstance(fetched, str):
                return await self._save(fetched, None)
            reason = fetched
        return await self._save(await changes.everything(new.columns), reason)

    def _reason_to_reload(self, changes: Changes, *, is_intact: bool) -> str | None:
        old, new = self._old, self._project.state
        if not old:
            return "it is the first run"
        if self._is_forced:
            return "a full sync was asked for"
        if old.design != new.design:
            return "the design or the selection changed"
        if not is_intact:
            return "a synced table was missing"
        if new.at.was_set_back_since(old.at):
            return "the server's clock was set back"
        if self._is_version_1 and changes.statuses:
            return "format version 1 had rows for forms that were never opened"
        return None

    def _look_through_version_1(self, db: sa.Connection) -> None:
        parts = self._tables(db, self._project.state.columns).parts
        self._found = version_1.look_through(db, parts, self._project.dictionary)
        for record in self._found.groups.keys() & self._known.keys():
            group = self._found.groups[record]
            self._known[record] = self._known[record]._replace(data_access_group=group)

    def _tables(self, db: sa.Connection, columns: list[str]) -> SyncedTables:
        project = self._project
        return SyncedTables(
            db, columns, project.dictionary, project.form_events, project.state.tables
        )

    async def _save(self, fetched: Fetched, reason: str | None) -> Synced:
        """With a `reason`, what was fetched is everything."""
        present = fetched.staged.contents if reason else fetched.listing or {}
        deleted = [record for record in self._known if record not in present]
        if is_too_many_to_lose(len(deleted), len(self._known)) and not self._is_forced:
            raise InputError(
                f"{len(deleted):,} of the database's {len(self._known):,} records are no longer "
                "listed, so nothing was changed. The token may have been moved into a data access "
                "group, or the selection narrowed. If they should go, use sync_records with "
                "full=True on this database."
            )
        return await self._database.patiently(partial(self._write, fetched, deleted, reason))

    async def _write(self, fetched: Fetched, deleted: list[str], reason: str | None) -> Synced:
        database, staged = self._database, fetched.staged
        if self._is_version_1:
            await database.run(partial(version_1.add_what_is_new, groups=self._found.groups))
        tables = await database.run(lambda db: self._tables(db, staged.columns))
        losses = Losses([], [], [])
        if reason:
            losses = await database.run(partial(self._start_afresh, tables))
        else:
            known = [record for record in staged.contents if record in self._known]
            await database.run(lambda _: tables.remove([*known, *deleted]))
        batches = staged.batches()
        while (batch := await in_thread(next, batches, None)) is not None:
            await database.run(lambda _: tables.write(batch))
        return await database.run(partial(self._finish, tables, fetched, deleted, reason, losses))

    def _start_afresh(self, tables: SyncedTables, db: sa.Connection) -> Losses:
        before = take_inventory(db, tables.ours, self._project.state.columns)
        retired = tables.start_afresh(is_first=self._old is None)
        about.write_fields(db, tables.parts, self._project.dictionary)
        after = take_inventory(
            db, tables.ours, {name for part in tables.parts for name in part.columns}
        )
        return losses_between(before, after, [part.name for part in tables.parts], retired)

    def _finish(
        self,
        tables: SyncedTables,
        fetched: Fetched,
        deleted: list[str],
        reason: str | None,
        losses: Losses,
        db: sa.Connection,
    ) -> Synced:
        project, known, contents = self._project, self._known, fetched.staged.contents
        report = SyncReport(
            added=[record for record in contents if record not in known],
            updated=[r for r, own in contents.items() if r in known and known[r].content != own],
            deleted=deleted,
            full=reason is not None,
            reason=reason,
            dropped=losses.dropped,
            broken_views=losses.broken_views,
            misfits=count_misfits(db),
        )
        warnings = [
            _WARNINGS.get(HASHED if fetched.listing is None else reason or ""),
            words_for_absent(fetched.withheld),
            *losses.warnings,
            *tables.warnings,
        ]
        said = list(filter(None, warnings))
        state = replace(project.state, columns=fetched.staged.columns, tables=tables.ours)
        if self._is_version_1:
            about.write_fields(db, tables.parts, project.dictionary)
        write_known(db, self._now_known(fetched))
        about.write_events(db, project.events, project.arms)
        about.write_run(db, state, report, said)
        write_state(db, state)
        return Synced(report, len(known) + len(report.added) - len(deleted), fetched.rows, said)

    def _now_known(self, fetched: Fetched) -> Iterator[tuple[str, Known]]:
        run, listing, staged = self._project.state.run, fetched.listing or {}, fetched.staged
        for record, content in staged.contents.items():
            was = self._known.get(record)
            changed = was.changed_in_run if was and was.content == content else run
            places = hash_of(listing.get(record, ()))
            yield record, Known(places, content, run, staged.groups.get(record), changed)
