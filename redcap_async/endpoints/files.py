"""Files attached to records."""

from contextlib import AbstractAsyncContextManager

from redcap_async.arguments import Name, StrPath, instance_of, name_of, optional_name, unless_blank
from redcap_async.endpoints.base import Endpoints
from redcap_async.files.readers.uploads import FileSource, uploading
from redcap_async.files.writers.downloads import attachment, check_attachment, fetch_file, save_file
from redcap_async.transport.api import writing
from redcap_async.transport.body import Upload
from redcap_async.types import FileContent, SavedFile

FileName = StrPath | FileContent | SavedFile


class Files(Endpoints):
    """The methods that move one attachment. `mirror.attachments` moves many."""

    async def export_file(
        self,
        record: Name,
        field: str,
        *,
        event: str | None = None,
        repeat_instance: Name | None = None,
    ) -> FileContent:
        """Fetch an attachment or a signature into memory. Needs API Export.

        Args:
            record: The record's id.
            field: The file or signature field.
            event: The unique event name, in a longitudinal project. A blank means none.
            repeat_instance: The instance, where the instrument or event repeats. A blank means
                none.

        Returns:
            The file's `content`, `name` and `content_type`.

        Raises:
            ApiError: The field holds no file.
            RedcapError: The server refused, or no usable reply came.
        """
        call = attachment("file", **_place(record, field, event, repeat_instance))
        return await fetch_file(self._api, call, "file", check_attachment)

    async def download_file(
        self,
        record: Name,
        field: str,
        path: StrPath,
        *,
        event: str | None = None,
        repeat_instance: Name | None = None,
    ) -> SavedFile:
        """Save an attachment or a signature to disk. Needs API Export.

        Args:
            record: The record's id.
            field: The file or signature field.
            path: A file, which is replaced. Or a folder, where the server's name is used and no
                file is replaced.
            event: The unique event name, in a longitudinal project. A blank means none.
            repeat_instance: The instance, where the instrument or event repeats. A blank means
                none.

        Returns:
            The file's `path`, `size` and `content_type`, and the server's `name` for it.

        Raises:
            ApiError: The field holds no file.
            StorageError: The file could not be written.
            RedcapError: The server refused, or no usable reply came.
        """
        call = attachment("file", **_place(record, field, event, repeat_instance))
        return await save_file(self._api, call, "file", check_attachment, path)

    async def import_file(
        self,
        record: Name,
        field: str,
        file_name: FileName,
        file_object: FileSource | None = None,
        *,
        event: str | None = None,
        repeat_instance: Name | None = None,
    ) -> None:
        """Attach a file to an existing record. Needs API Import.

        Warning:
            It replaces any file that the field holds.

        Args:
            record: The record's id.
            field: The file field.
            file_name: A path, or what an export or download of a file returned. With `file_object`,
                only the name to give it.
            file_object: The content, as bytes or an open file.
            event: The unique event name, in a longitudinal project. A blank means none.
            repeat_instance: The instance, where the instrument or event repeats. A blank means
                none.

        Raises:
            InputError: The file cannot be read.
            RedcapError: The server refused, or no usable reply came.

        Example:
            ```python
            await redcap.import_file(
                "1", "consent_form", "consent.pdf", b"%PDF-1.4", event="baseline_arm_1"
            )
            ```
        """
        place = _place(record, field, event, repeat_instance)
        async with upload_of(file_name, file_object) as file:
            await self._api.nothing(
                writing("file", idempotent=True, action="import", **place, file=file)
            )

    async def delete_file(
        self,
        record: Name,
        field: str,
        *,
        event: str | None = None,
        repeat_instance: Name | None = None,
    ) -> None:
        """Delete an attachment or a signature. Needs API Import.

        Warning:
            The API cannot bring the file back.

        Args:
            record: The record's id.
            field: The file or signature field.
            event: The unique event name, in a longitudinal project. A blank means none.
            repeat_instance: The instance, where the instrument or event repeats. A blank means
                none.

        Raises:
            OutcomeUnknownError: The reply was lost, and this call is never sent twice. Check the
                project.
            RedcapError: The server refused, or no usable reply came.
        """
        place = _place(record, field, event, repeat_instance)
        await self._api.nothing(writing("file", idempotent=False, action="delete", **place))


def upload_of(name: FileName, source: FileSource | None) -> AbstractAsyncContextManager[Upload]:
    if isinstance(name, FileContent):
        return uploading(name.name, name.content)
    if isinstance(name, SavedFile):
        return uploading(name.name, name.path)
    return uploading(name, source)


def _place(record: Name, field: str, event: str | None, instance: Name | None) -> dict[str, object]:
    return {
        "record": name_of(record, "record"),
        "field": name_of(field, "field"),
        "event": optional_name(unless_blank(event), "event"),
        "repeat_instance": instance_of(unless_blank(instance)),
    }
