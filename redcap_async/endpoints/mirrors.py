"""Copies of a project that are kept in step: a database, and a folder of attachments."""

from pathlib import Path

from redcap_async.arguments import Names, StrPath
from redcap_async.endpoints.base import Endpoints
from redcap_async.exports.selection import Selection
from redcap_async.extras import needs_extra
from redcap_async.files.readers.source import RecordSource
from redcap_async.mirror.attachments.downloads import download_files
from redcap_async.mirror.attachments.uploads import upload_files
from redcap_async.reports import AttachmentReport, ProgressCallback, SyncReport
from redcap_async.session.api import SessionApi
from redcap_async.transport.tasks import load


class Mirrors(Endpoints):
    async def sync_records(
        self,
        database: StrPath,
        *,
        full: bool = False,
        forms: Names | None = None,
        fields: Names | None = None,
        events: Names | None = None,
        progress: ProgressCallback | None = None,
    ) -> SyncReport:
        """Keep a database in step with the project, fetching only what changed.

        Each instrument is a typed table. A reader sees the old state or the new, and a run that
        fails leaves the old. Needs API Export, and the `sql` extra.

        Warning:
            It replaces what you change in those tables, and drops the columns and tables that the
            project or your selection no longer has.

        Args:
            database: A SQLite file's path, or a URL like `postgresql://user:password@host/name`.
            full: Load every record again, and allow losing over a fifth of them.
            forms: Only these instruments.
            fields: Only these fields, beside any `forms`.
            events: Only these unique event names.
            progress: Called with a `Progress` as records are fetched.

        Returns:
            The ids that were added, updated and deleted.

        Raises:
            InputError: The database is another project's, is in use, has a table in the way, or
                would lose over a fifth of its records.
            StorageError: The database could not be written.
            RedcapError: The server refused, or no usable reply came.

        Example:
            ```python
            report = await redcap.sync_records("study.sqlite")
            ```
        """
        selection = Selection.of(
            {"forms": forms, "fields": fields, "events": events, "progress": progress}
        )
        return await sync_with(self._api, database, selection, full=bool(full))

    async def download_attachments(
        self,
        directory: StrPath,
        *,
        records: Names | None = None,
        fields: Names | None = None,
        events: Names | None = None,
        progress: ProgressCallback | None = None,
    ) -> AttachmentReport:
        """Save every file and signature under `directory/record/event/field/instance`.

        A second run fetches only what is new, replaced or damaged. Needs API Export.

        Args:
            directory: It is made if need be, and gets an `index.json`.
            records: Only these ids.
            fields: Only these file fields.
            events: Only these unique event names.
            progress: Called with a `Progress`, which counts files.

        Returns:
            The files that were saved, and those that were already there.

        Raises:
            AttachmentsIncompleteError: Some failed. The others are saved, and `report` lists all.
            InputError: The folder is another project's, or this token's ids are hashed.
            RedcapError: The server refused, or no usable reply came.

        Example:
            ```python
            report = await redcap.download_attachments("study-files")
            ```
        """
        selection = Selection.of(
            {"records": records, "fields": fields, "events": events, "progress": progress}
        )
        return await download_files(self._api, Path(directory), selection)

    async def upload_attachments(
        self,
        source: RecordSource,
        *,
        overwrite: bool = False,
        progress: ProgressCallback | None = None,
    ) -> AttachmentReport:
        """Attach many files to existing records. Needs API Import and API Export.

        Warning:
            With `overwrite=True`, the file that a field holds is replaced.

        Args:
            source: A folder that `download_attachments` made, or rows or a spreadsheet with
                `record`, `field`, `path`, and any `event` and `repeat_instance`.
            overwrite: Replace the files that fields already hold. Otherwise those are skipped.
            progress: Called with a `Progress`, which counts files.

        Returns:
            The files that an export confirms as saved, and those that were skipped.

        Raises:
            AttachmentsIncompleteError: Some failed, or the check found problems and nothing was
                uploaded. `report` lists each.
            RedcapError: The server refused, or no usable reply came.
        """
        return await upload_files(self._api, source, overwrite=bool(overwrite), progress=progress)


async def load_sql_extra() -> None:
    with needs_extra("sql"):
        for module in ("sqlalchemy", "pyarrow", "redcap_async.mirror.database.run"):
            await load(module)


async def sync_with(
    api: SessionApi, database: StrPath, selection: Selection, *, full: bool
) -> SyncReport:
    await load_sql_extra()
    from redcap_async.mirror.database.run import sync

    return await sync(api, database, selection, full=full)
