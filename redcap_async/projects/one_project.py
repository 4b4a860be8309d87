"""One project's part of a run: its files, and an entry in the manifest that is true of them."""

import hashlib
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import anyio
import orjson

from redcap_async.bulk.progress import Meter
from redcap_async.bulk.scheduler import gather
from redcap_async.dictionary.fields import Dictionary
from redcap_async.endpoints.mirrors import sync_with
from redcap_async.errors import (
    AttachmentsIncompleteError,
    InputError,
    StorageError,
    some,
    storage_errors,
    warn,
)
from redcap_async.exports.destinations import Target, to_file
from redcap_async.exports.export import Export
from redcap_async.exports.requests import Requests
from redcap_async.files.file_hashes import sha256_at
from redcap_async.files.locks import writing_in
from redcap_async.files.writers.atomic import drafting, move
from redcap_async.mirror import manifest
from redcap_async.mirror.attachments.downloads import download_files
from redcap_async.mirror.attachments.index import FileIndex
from redcap_async.mirror.attachments.listing import file_fields
from redcap_async.mirror.backups import saving
from redcap_async.mirror.backups.backup import DOCUMENTS, FILES
from redcap_async.mirror.backups.groups import labels_of
from redcap_async.mirror.backups.repository import (
    RepositoryIndex,
    Tree,
    download_repository,
    list_tree,
)
from redcap_async.mirror.backups.structure import fetch_design
from redcap_async.mirror.index_file import IndexFile
from redcap_async.reports import Download, Progress
from redcap_async.session.api import SessionApi
from redcap_async.transport.api import unless_refused
from redcap_async.transport.log_lines import error_name
from redcap_async.transport.tasks import in_thread

_INDEXES: dict[str, type[IndexFile]] = {"attachments": FileIndex, "repository": RepositoryIndex}
_DICTIONARY, _DESIGN = ".dictionary.json", ".design.xml"


@dataclass(frozen=True, kw_only=True)
class Orders:
    """What a run does for every project."""

    folder: Path
    target: Target
    resume: bool
    attachments: bool

    @property
    def suffixes(self) -> dict[str, str]:
        """What each project gets, by its key in the manifest."""
        suffixes = {"file": str(self.target.suffix), "dictionary": _DICTIONARY}
        if self.target.is_backup:
            suffixes |= {"design": _DESIGN, "repository": DOCUMENTS}
        return suffixes | ({"attachments": FILES} if self.attachments else {})


class OneProject:
    """Owns one project's files for the length of a run.

    Its data, dictionary and design replace the old ones together, and the manifest follows at once.
    Until the attachments have come too, that entry stands under `previous` of a failed one.
    """

    def __init__(
        self, name: str, api: SessionApi, orders: Orders, listing: manifest.Manifest
    ) -> None:
        self.unseen: list[str] = []
        self._name = name
        self._api = api
        self._orders = orders
        self._manifest = listing
        self._names = {key: name + suffix for key, suffix in orders.suffixes.items()}
        self._entry: manifest.Entry = {"server": str(api.channel.url)}
        self._tree: Tree | None = None
        own = orders.target.selection.progress
        progress = own and (lambda now: own(replace(now, project=name)))
        self._target = replace(
            orders.target, selection=replace(orders.target.selection, progress=progress)
        )

    async def export(self, *, if_large: bool) -> Download | None:
        """Return None, having written nothing, for a large project unless `if_large`."""
        orders, api = self._orders, self._api
        self._entry["started"] = _now()
        recall = Meter(self._target.selection.progress).watch(api).recall()
        contents = ["project"] if orders.resume else ["project", "metadata"]
        info, *_ = await gather(*(partial(recall.get, content) for content in contents))
        await in_thread(self._check_owner, info.get("project_id"))
        about = {"project_id": info.get("project_id"), "selection": _fingerprint(self._target)}
        if orders.resume and (download := await self._still_good(about)):
            return download
        export = None if self._target.suffix == ".sqlite" else await self._target.plan(api, recall)
        if export and export.is_large and not if_large:
            return None
        metadata = export.dictionary.metadata if export else await recall.get("metadata")
        self._entry |= about | {"status": "exported", "title": info.get("project_title")}
        if self._target.is_backup:
            self._entry["missing_data_codes"] = str(info.get("missing_data_codes") or "")
        download = await self._save_records(export, metadata)
        if orders.attachments:
            await self._save_files(Dictionary(metadata))
            await self._record(self._entry)
        if self.unseen:
            warn(
                f"The backup of {self._name!r} lacks what its token cannot see: "
                f"{some(self.unseen, 50)}."
            )
        return download

    async def note_failure(self, error: Exception) -> None:
        """Only the kind of error is kept, since its message may quote a value."""
        with suppress(StorageError):  # The report has the failure either way.
            await self._record(manifest.entry_of_failure(self._entry, error_name(error)))

    async def _record(self, entry: manifest.Entry, files: manifest.Entry | None = None) -> None:
        await self._manifest.record(self._name, entry | {"finished": _now()}, files)

    def _check_owner(self, project_id: object) -> None:
        """Refuse, before anything is written, to replace files that are something else's."""
        earlier = self._manifest.files_of(self._name) or {}
        owner = earlier.get("server"), str(earlier.get("project_id"))
        data = self._orders.folder / earlier.get("file", self._names["file"])
        if data.exists() and earlier and owner != (self._entry["server"], str(project_id)):
            raise InputError(
                f"{data} is of project {owner[1]} at {owner[0]}, and this token is of project "
                f"{project_id} at {self._entry['server']}. Check the token. If it is meant, move "
                f"the files of {self._name!r} out of the folder first. If only the server's "
                f"address has changed, correct it in {manifest.NAME}."
            )
        if data.exists() and "design" in earlier and not self._target.is_backup:
            raise InputError(
                f"{data} is part of a backup, which a plain export would spoil. Pass backup=True, "
                "or export to another folder."
            )
        for key, kind in _INDEXES.items():
            if key in self._names:
                kind(self._orders.folder / self._names[key]).claim(
                    self._entry["server"], project_id
                )

    async def _still_good(self, about: manifest.Entry) -> Download | None:
        folder, earlier = self._orders.folder, self._manifest.exported_in_this_run(self._name)
        wanted = about | self._names | {"server": self._entry["server"]}
        if earlier and saving.REPOSITORY in earlier.get("unseen", ()):
            wanted.pop("repository", None)
        if not earlier or any(earlier.get(key) != value for key, value in wanted.items()):
            return None
        if await in_thread(manifest.damaged_in, folder, earlier):
            return None
        for key, kind in _INDEXES.items():
            if key in wanted and not await in_thread(
                (await in_thread(kind, folder / wanted[key])).is_whole
            ):
                return None
        self.unseen = earlier.get("unseen", [])
        if progress := self._target.selection.progress:
            progress(Progress(done=earlier["records"], total=earlier["records"]))
        return Download(
            path=folder / earlier["file"], records=earlier["records"], rows=earlier["rows"]
        )

    async def _save_records(self, export: Export | None, metadata: Any) -> Download:
        path = self._orders.folder / self._names["file"]
        with self._staging() as staging:
            async with drafting(staging / self._names["dictionary"]) as draft:
                await draft.run(
                    partial(draft.file.write, orjson.dumps(metadata, option=orjson.OPT_INDENT_2))
                )
            if export and self._target.is_backup:
                saving.check_listing(export, self._records_backed_up())
            if export:
                download = await to_file(self._api, staging / path.name, self._target, export)
                if self._target.is_backup:
                    await self._save_design(export, staging)
                await self._publish(staging, download)
            else:
                download = await self._sync(path, staging)
        return replace(download, path=path)

    def _records_backed_up(self) -> int:
        earlier = self._manifest.files_of(self._name) or {}
        is_there = "design" in earlier and (self._orders.folder / earlier["file"]).exists()
        return int(earlier["records"]) if is_there else 0

    async def _sync(self, path: Path, staging: Path) -> Download:
        """A database changes in place, so its hash is looked at again however the sync ends."""
        try:
            synced = await sync_with(self._api, path, self._target.selection, full=False)
            download = Download(path=path, records=synced.records, rows=synced.rows)
            await self._publish(staging, download)
        except BaseException:
            await self._manifest.look_again(self._name)
            raise
        return download

    async def _save_design(self, export: Export, staging: Path) -> None:
        async with drafting(staging / self._names["design"]) as draft:
            structure, self._tree = await gather(
                partial(fetch_design, self._api, draft.file),
                lambda: unless_refused(list_tree(self._api)),
            )
        self.unseen = await saving.unseen_in(self._api, export, structure)
        if self._tree is None:
            self.unseen.append(saving.REPOSITORY)
        labels = await labels_of(self._api, structure, export.dictionary.id_field)
        self._entry |= {"groups": labels, "unseen": self.unseen}

    async def _publish(self, staging: Path, download: Download) -> None:
        """Move the new files into place. Nothing may come between that and the manifest."""
        folder, entry = self._orders.folder, self._entry
        entry |= {"records": download.records, "rows": download.rows}
        for key in manifest.HASHES.keys() & self._names.keys():
            path = download.path if key == "file" else staging / self._names[key]
            entry |= {key: path.name, manifest.HASHES[key]: await in_thread(sha256_at, path)}
        with anyio.CancelScope(shield=True):
            await self._manifest.announce(self._name, entry | {"finished": _now()})
            try:
                # Not in a thread, so that no cancellation comes between two moves.
                for path in sorted(staging.iterdir()):
                    with storage_errors(folder / path.name):
                        move(path, folder / path.name)
            except StorageError:
                await self._manifest.look_again(self._name)
                raise
            if self._orders.attachments:
                await self._record(
                    manifest.entry_of_failure(entry, manifest.UNFINISHED),
                    files=entry | {"finished": _now()},
                )
            else:
                await self._record(entry)

    async def _save_files(self, dictionary: Dictionary) -> None:
        """Save the attachments that the export names, and any repository."""
        folder, selection = self._orders.folder, self._target.selection
        chosen = set(Requests(selection, dictionary).columns) - set(self.unseen)
        fields = [name for name in file_fields(dictionary) if name in chosen]
        is_all = selection.is_whole_records and not self.unseen
        plain = replace(
            selection,
            fields=None if is_all else fields,
            forms=None,
            labels=False,
            label_headers=False,
            progress=None,
        )
        try:
            await download_files(self._api, folder / self._names["attachments"], plain)
            self._entry["attachments"] = self._names["attachments"]
        except AttachmentsIncompleteError:
            await self._save_repository()  # One bad attachment is no reason to go without it.
            raise
        await self._save_repository()

    async def _save_repository(self) -> None:
        if self._tree is not None:
            with writing_in(folder := self._orders.folder / self._names["repository"]):
                index = await in_thread(RepositoryIndex, folder)
                index.claim(self._entry["server"], self._entry["project_id"])
                await download_repository(self._api, index, self._tree)
            self._entry["repository"] = folder.name

    @contextmanager
    def _staging(self) -> Iterator[Path]:
        folder = self._orders.folder
        with storage_errors(folder):
            staging = tempfile.TemporaryDirectory(
                manifest.STAGING, ".", folder, ignore_cleanup_errors=True
            )
        with staging as name:
            yield Path(name)


def remove_leftovers(folder: Path) -> None:
    """Remove what killed runs had staged. The caller must hold the folder's lock."""
    for staging in folder.glob(f".*{manifest.STAGING}"):
        shutil.rmtree(staging, ignore_errors=True)


def _fingerprint(target: Target) -> str:
    """Of the options that change a file's content. It is a hash, since they may name records."""
    selection = replace(target.selection, progress=None, batch_size=None, wire="json")
    options = vars(selection) | {"flags": None} | selection.flags
    # What is unset is left out, so that a release with a new option still resumes.
    options = {name: value for name, value in options.items() if value or value == []}
    content = [options, target.escape_formulas, target.on_misfit]
    return hashlib.sha256(orjson.dumps(content, option=orjson.OPT_SORT_KEYS)).hexdigest()


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
