"""Copies of a project that are kept in step: a database, attachments and backups."""

from pathlib import Path
from typing import TYPE_CHECKING

from redcap_async.arguments import Names, StrPath
from redcap_async.endpoints.base import Endpoints
from redcap_async.exports.selection import Selection
from redcap_async.extras import needs_extra
from redcap_async.files.readers.source import RecordSource
from redcap_async.mirror.attachments.downloads import download_files
from redcap_async.mirror.attachments.uploads import upload_files
from redcap_async.mirror.backups.restore import restore
from redcap_async.reports import AttachmentReport, ProgressCallback, RestoreReport, SyncReport
from redcap_async.session.api import SessionApi
from redcap_async.transport.tasks import load

if TYPE_CHECKING:
    from redcap_async.mirror.database.run import Synced


class Mirrors(Endpoints):
    """The calls of `mirror`."""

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
            The ids that were added, updated and deleted, and all that was dropped.

        Raises:
            InputError: The database is another project's, is in use, has a table in the way, or
                would lose over a fifth of its records.
            StorageError: The database could not be written, or a reader kept it locked.
            RedcapError: The server refused, or no usable reply came.

        Example:
            ```python
            report = await redcap.sync_records("study.sqlite")
            ```
        """
        selection = Selection.of(
            {"forms": forms, "fields": fields, "events": events, "progress": progress}
        )
        return (await sync_with(self._api, database, selection, full=bool(full))).report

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
            InputError: The folder is another project's or is in use, or this token's ids are
                hashed.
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

    async def restore_project(
        self, directory: StrPath, name: str, *, progress: ProgressCallback | None = None
    ) -> RestoreReport:
        """Put a backup into this project, which must have been made from the backup's design XML.

        It checks the hashes and the design first, and reads everything back afterwards. After any
        failure, the same call finishes the job, with nothing doubled. Needs API Import, API Export,
        full export rights and the right to create records, and File Repository if it has files.

        Args:
            directory: A folder that `export_projects` wrote with `backup=True`.
            name: The project's name in that folder.
            progress: Called with a `Progress`, which counts the records and then the files.

        Returns:
            The records, the number of files, and each thing that REDCap would not take.

        Raises:
            InputError: The backup is damaged, the design differs, or the project holds other data.
                Nothing was sent.
            RedcapError: The server refused, or no usable reply came.
        """
        return await restore(self._api, Path(directory), name, progress)


async def load_sql_extra() -> None:
    with needs_extra("sql"):
        for module in ("sqlalchemy", "pyarrow", "redcap_async.mirror.database.run"):
            await load(module)


async def sync_with(
    api: SessionApi, database: StrPath, selection: Selection, *, full: bool
) -> "Synced":
    await load_sql_extra()
    from redcap_async.mirror.database.run import sync

    return await sync(api, database, selection, full=full)
