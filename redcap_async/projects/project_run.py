"""Exporting many projects at once."""

import traceback
import unicodedata
from collections import Counter
from collections.abc import AsyncIterator, Collection, Iterable, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import anyio

from redcap_async.arguments import Moment, Names, StrPath
from redcap_async.client import AsyncRedcap
from redcap_async.endpoints.mirrors import load_sql_extra
from redcap_async.errors import ExportIncompleteError, InputError
from redcap_async.exports.destinations import Target
from redcap_async.exports.selection import Delimiter, RawOrLabel, Selection
from redcap_async.files.locks import writing_in
from redcap_async.files.writers.atomic import safe_name
from redcap_async.files.writers.sinks import OnMisfit
from redcap_async.mirror import manifest
from redcap_async.mirror.backups.saving import as_backup
from redcap_async.projects.one_project import OneProject, Orders, remove_leftovers
from redcap_async.reports import Download, ExportReport, ProgressCallback
from redcap_async.session.api import SessionApi
from redcap_async.transport import telemetry
from redcap_async.transport.channel import Channel
from redcap_async.transport.host import Host
from redcap_async.transport.log_lines import error_name, logger
from redcap_async.transport.slots import Slots
from redcap_async.transport.tasks import task_group

# Over all servers. Each project that runs holds a few open files.
_MOST_RUNNING = 48


async def export_projects(
    projects: Mapping[str, AsyncRedcap],
    directory: StrPath,
    *,
    format: Literal["csv", "json", "jsonl", "xml", "parquet", "xlsx", "sqlite"] = "csv",
    resume: bool = False,
    attachments: bool = False,
    backup: bool = False,
    escape_formulas: bool = False,
    on_misfit: OnMisfit = "text",
    records: Names | None = None,
    fields: Names | None = None,
    forms: Names | None = None,
    events: Names | None = None,
    filter_logic: str | None = None,
    date_begin: Moment | None = None,
    date_end: Moment | None = None,
    record_type: Literal["flat", "eav"] = "flat",
    raw_or_label: RawOrLabel = "raw",
    raw_or_label_headers: RawOrLabel = "raw",
    export_checkbox_labels: bool = False,
    combine_checkbox_options: bool = False,
    export_survey_fields: bool = False,
    export_data_access_groups: bool = False,
    export_blank_for_gray_form_status: bool = False,
    decimal_character: Literal[",", "."] | None = None,
    csv_delimiter: Delimiter = ",",
    batch_size: int | None = None,
    wire: Literal["json", "csv"] | None = None,
    progress: ProgressCallback | None = None,
) -> ExportReport:
    """Export many projects into one folder, all at once. Each token needs API Export.

    Each project gets `<name>.<format>` and `<name>.dictionary.json`, which replace those of an
    earlier run, and an entry in `manifest.json`. The other keywords are those of `export_records`,
    and apply to every project.

    Warning:
        `resume=True` does not ask whether the data has changed, so it can keep old files. Leave it
        off for a new export. If you will import this export again, pass
        `export_blank_for_gray_form_status=True`. Otherwise each form that nobody has opened is
        saved as Incomplete.

    Args:
        projects: A session for each name. They may be on several servers.
        directory: It is made if need be.
        format: A format of `download_records`, or "sqlite" for a database that is kept in step.
        resume: Finish the latest run: skip each project that it exported, if its files are intact.
        attachments: Also save each project's files, in `<name>.files`.
        backup: Keep all that `restore_project` needs: also the design, the groups, the attachments
            and the File Repository. It takes no selection, and only csv, json or jsonl.
        escape_formulas: As in `download_records`.
        on_misfit: As in `export_table`.

    Returns:
        Each project's file, and its numbers of records and rows.

    Raises:
        ExportIncompleteError: Some projects failed. The others are saved, and `report` lists both.
        InputError: A name cannot be a file name, a keyword's value cannot be used, or
            another run is at work in the folder.
        StorageError: The folder cannot be made.

    Example:
        ```python
        from redcap_async import export_projects

        report = await export_projects({"cardiac": redcap}, "nightly")
        print(report.exported["cardiac"].path)
        ```
    """
    target = Target(f".{format}", Selection.among(locals()), escape_formulas, on_misfit)
    orders = Orders(
        folder=Path(directory),
        target=as_backup(target) if backup else target,
        resume=bool(resume),
        attachments=bool(attachments or backup),
    )
    _check_names(projects, orders.suffixes.values())
    if format == "sqlite":
        await load_sql_extra()  # This gives one clear error, not a failure of each project.
    apis = {name: session._api for name, session in projects.items()}
    with writing_in(orders.folder), telemetry.call_span("export_projects"):
        listing = manifest.Manifest(orders.folder)
        remove_leftovers(orders.folder)
        if not resume:
            await listing.begin_run()
        run = _Run(apis, orders, listing)
        async with task_group() as group:
            for name in apis:
                group.start_soon(run.export, name)
    report = ExportReport(
        exported={name: run.exported[name] for name in apis if name in run.exported},
        failed={name: run.failed[name] for name in apis if name in run.failed},
        unseen={name: run.unseen[name] for name in apis if run.unseen.get(name)},
    )
    if report.failed:
        first, error = next(iter(report.failed.items()))
        raise ExportIncompleteError(
            f"{len(report.failed)} of {len(apis)} projects failed; error.report.failed says why. "
            f"The first is {first!r}: {error}",
            report=report,
        )
    return report


@dataclass(frozen=True)
class _Server:
    """Large projects wait in a queue of their own, so they never keep small ones waiting."""

    requests: Slots
    small: anyio.Semaphore
    large: anyio.Semaphore

    @classmethod
    def of(cls, concurrency: int) -> "_Server":
        return cls(Slots(concurrency), anyio.Semaphore(2 * concurrency), anyio.Semaphore(2))


class _Run:
    """Owns the order in which one call's projects run, and what became of each."""

    def __init__(
        self, apis: dict[str, SessionApi], orders: Orders, listing: manifest.Manifest
    ) -> None:
        self.exported: dict[str, Download] = {}
        self.failed: dict[str, Exception] = {}
        self.unseen: dict[str, list[str]] = {}
        self._apis = apis
        self._orders = orders
        self._manifest = listing
        self._running = anyio.Semaphore(_MOST_RUNNING)
        self._users: Counter[Channel] = Counter()
        # Separate sessions to one server share the strictest of their limits.
        limits: dict[Host, int] = {}
        for channel in (api.channel for api in apis.values()):
            limits[channel.host] = min(channel.slots.limit, limits.get(channel.host, 2**31))
        self._servers = {host: _Server.of(limit) for host, limit in limits.items()}

    async def export(self, name: str) -> None:
        channel = self._apis[name].channel
        server = self._servers[channel.host]
        api = replace(self._apis[name], bulk=True, lane=server.requests)
        project = OneProject(name, api, self._orders, self._manifest)
        try:
            # A large project's plan is dropped while it waits: 500 id lists would fill memory.
            for queue in (server.small, server.large):
                async with queue, self._running, self._using(channel):
                    if download := await project.export(if_large=queue is server.large):
                        self.exported[name], self.unseen[name] = download, project.unseen
                        break
            api.designs.forget(api.token)  # Hundreds of dictionaries would fill memory.
        except Exception as error:
            logger.warning("The export of project %r failed with %s", name, error_name(error))
            traceback.clear_frames(error.__traceback__)  # They hold rows.
            self.failed[name] = error
            await project.note_failure(error)

    @asynccontextmanager
    async def _using(self, channel: Channel) -> AsyncIterator[None]:
        """500 separate sessions must not each keep idle connections."""
        self._users[channel] += 1
        try:
            yield
        finally:
            self._users[channel] -= 1
            if not self._users[channel] and not channel.slots.in_use:
                await channel.pool.close()


def _check_names(names: Iterable[str], suffixes: Collection[str]) -> None:
    taken = {manifest.NAME: "the manifest"}
    for name in names:
        if not isinstance(name, str) or safe_name(name) != name:
            raise InputError(
                f"The project name {name!r} cannot be a file name. Keep it short, with no "
                'leading dot and none of / \\ < > : " | ? *.'
            )
        for file in (name + suffix for suffix in suffixes):
            # As macOS and Windows compare names.
            key = unicodedata.normalize("NFC", file).casefold()
            if key in taken:
                raise InputError(f"{file} would collide with {taken[key]}. Rename the project.")
            taken[key] = f"a file of {name!r}"
