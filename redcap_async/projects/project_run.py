"""Exporting many projects at once."""

import hashlib
import traceback
import unicodedata
from collections import Counter
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any, Literal

import anyio
import orjson

from redcap_async.arguments import Moment, Names, StrPath
from redcap_async.bulk.progress import Meter
from redcap_async.bulk.scheduler import gather
from redcap_async.client import AsyncRedcap
from redcap_async.dictionary.fields import Dictionary
from redcap_async.endpoints.mirrors import load_sql_extra, sync_with
from redcap_async.errors import ExportIncompleteError, InputError, StorageError, storage_errors
from redcap_async.exports.destinations import Target, to_file
from redcap_async.exports.requests import Requests
from redcap_async.exports.selection import Delimiter, RawOrLabel, Selection
from redcap_async.files.file_hashes import sha256_at
from redcap_async.files.writers.atomic import drafting, safe_name
from redcap_async.files.writers.sinks import OnMisfit
from redcap_async.mirror.attachments.downloads import download_files
from redcap_async.mirror.attachments.index import FileIndex
from redcap_async.mirror.attachments.listing import file_fields
from redcap_async.projects import manifest
from redcap_async.reports import Download, ExportReport, Progress, ProgressCallback
from redcap_async.session.api import SessionApi
from redcap_async.transport import telemetry
from redcap_async.transport.channel import Channel
from redcap_async.transport.host import Host
from redcap_async.transport.log_lines import error_name, logger
from redcap_async.transport.slots import Slots
from redcap_async.transport.tasks import in_thread, task_group

# Over all servers. Each project that runs holds a few open files.
_MOST_RUNNING = 48
_DICTIONARY, _FILES = ".dictionary.json", ".files"


async def export_projects(
    projects: Mapping[str, AsyncRedcap],
    directory: StrPath,
    *,
    format: Literal["csv", "json", "jsonl", "xml", "parquet", "xlsx", "sqlite"] = "csv",
    resume: bool = False,
    attachments: bool = False,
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
        escape_formulas: As in `download_records`.
        on_misfit: As in `export_table`.

    Returns:
        Each project's file, and its numbers of records and rows.

    Raises:
        ExportIncompleteError: Some projects failed. The others are saved, and `report` lists both.
        InputError: A name cannot be a file name, or a keyword's value cannot be used.
        StorageError: The folder cannot be made.

    Example:
        ```python
        from redcap_async import export_projects

        report = await export_projects({"cardiac": redcap}, "nightly")
        print(report.exported["cardiac"].path)
        ```
    """
    target = Target(f".{format}", Selection.among(locals()), escape_formulas, on_misfit)
    _check_names(projects, [f".{format}", _DICTIONARY, *[_FILES] * bool(attachments)])
    if format == "sqlite":
        await load_sql_extra()  # one clear error, not a failure of each project
    folder = Path(directory)
    with storage_errors(folder):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    apis = {name: session._api for name, session in projects.items()}
    listing = manifest.Manifest(folder)
    if not resume:
        await listing.begin_run()
    run = _Run(apis, folder, target, listing, resume, bool(attachments))
    with telemetry.call_span("export_projects"):
        async with task_group() as group:
            for name in apis:
                group.start_soon(run.export, name)
    report = ExportReport(
        exported={name: run.exported[name] for name in apis if name in run.exported},
        failed={name: run.failed[name] for name in apis if name in run.failed},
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
    def __init__(
        self,
        apis: dict[str, SessionApi],
        folder: Path,
        target: Target,
        listing: manifest.Manifest,
        resume: bool,
        attachments: bool,
    ) -> None:
        self._attachments = attachments
        self.exported: dict[str, Download] = {}
        self.failed: dict[str, Exception] = {}
        self._apis = apis
        self._folder = folder
        self._target = target
        self._manifest = listing
        self._resume = resume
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
        entry: manifest.Entry = {"server": str(channel.url)}
        try:
            # A large project's plan is dropped while it waits: 500 id lists would fill memory.
            for queue in (server.small, server.large):
                async with queue, self._running, self._using(channel):
                    entry["started"] = _now()
                    if await self._attempt(name, api, entry, large=queue is server.large):
                        break
            api.designs.forget(api.token)  # hundreds of dictionaries would fill memory
        except Exception as error:
            logger.warning("The export of project %r failed with %s", name, error_name(error))
            traceback.clear_frames(error.__traceback__)  # they hold rows
            self.failed[name] = error
            self.exported.pop(name, None)
            # Only the kind of error: its message may quote a value.
            failure = {"status": "failed", "error": error_name(error), "finished": _now()}
            with suppress(StorageError):  # the report has the failure either way
                await self._manifest.record(name, entry | failure)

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

    async def _attempt(
        self, name: str, api: SessionApi, entry: manifest.Entry, *, large: bool
    ) -> bool:
        """False if the project turns out to belong in the queue of large ones."""
        recall = Meter(self._progress(name)).watch(api).recall()
        reads = ["project"] if self._resume else ["project", "metadata"]
        info, *_ = await gather(*(partial(recall.get, content) for content in reads))
        path = self._folder / f"{name}{self._target.suffix}"
        dictionary = self._folder / f"{name}{_DICTIONARY}"
        about = {
            "server": entry["server"],
            "project_id": info.get("project_id"),
            "file": path.name,
            "dictionary": dictionary.name,
            "selection": _fingerprint(self._target),
        }
        if self._attachments:
            about["attachments"] = f"{name}{_FILES}"
        if self._resume and (download := await self._still_good(name, about, path, dictionary)):
            self.exported[name] = download
            if progress := self._progress(name):
                progress(Progress(done=download.records, total=download.records))
            return True
        selection = replace(self._target.selection, progress=self._progress(name))
        target = replace(self._target, selection=selection)
        export = None if target.suffix == ".sqlite" else await target.plan(api, recall)
        if export and export.is_large and not large:
            return False
        async with drafting(dictionary) as draft:
            metadata = export.dictionary.metadata if export else await recall.get("metadata")
            fields = orjson.dumps(metadata, option=orjson.OPT_INDENT_2)
            await draft.run(partial(draft.file.write, fields))
            if export:
                download = await to_file(api, path, target, export)
            else:
                synced = await sync_with(api, path, selection, full=False)
                download = Download(path=path, records=synced._records, rows=synced._rows)
        if self._attachments:
            await _save_attachments(
                api, self._folder / f"{name}{_FILES}", selection, Dictionary(metadata)
            )
        self.exported[name] = download
        about |= {
            "status": "exported",
            "title": info.get("project_title"),
            "records": download.records,
            "rows": download.rows,
            "sha256": await in_thread(sha256_at, path),
            "dictionary_sha256": hashlib.sha256(fields).hexdigest(),
            "finished": _now(),
        }
        await self._manifest.record(name, entry | about)
        return True

    async def _still_good(
        self, name: str, about: Mapping[str, Any], path: Path, dictionary: Path
    ) -> Download | None:
        earlier = self._manifest.exported_in_this_run(name)
        if not earlier or any(earlier.get(k) != about[k] for k in about):
            return None
        for file, key in ((path, "sha256"), (dictionary, "dictionary_sha256")):
            if await in_thread(sha256_at, file) != earlier[key]:
                return None
        if self._attachments:
            index = await in_thread(FileIndex, self._folder / about["attachments"])
            if not await in_thread(index.is_whole):
                return None
        return Download(path=path, records=earlier["records"], rows=earlier["rows"])

    def _progress(self, name: str) -> ProgressCallback | None:
        callback = self._target.selection.progress
        return None if callback is None else lambda now: callback(replace(now, project=name))


async def _save_attachments(
    api: SessionApi, folder: Path, selection: Selection, dictionary: Dictionary
) -> None:
    """Those of the records and fields that the export has."""
    chosen = set(Requests(selection, dictionary).columns).intersection(file_fields(dictionary))
    fields = None if selection.is_whole_records else sorted(chosen)
    plain = replace(
        selection, fields=fields, forms=None, labels=False, label_headers=False, progress=None
    )
    await download_files(api, folder, plain)


def _check_names(names: Iterable[str], suffixes: list[str]) -> None:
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


def _fingerprint(target: Target) -> str:
    """Of the options that change a file's content. Hashed, since they may name records."""
    selection = replace(target.selection, progress=None, batch_size=None, wire="json")
    options = vars(selection) | {"flags": None} | selection.flags
    # Without what is unset, so that a release with a new option still resumes.
    options = {name: value for name, value in options.items() if value or value == []}
    content = [options, target.escape_formulas, target.on_misfit]
    return hashlib.sha256(orjson.dumps(content, option=orjson.OPT_SORT_KEYS)).hexdigest()


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
