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
    async def export_file(
        self,
        record: Name,
        field: str,
        *,
        event: str | None = None,
        repeat_instance: Name | None = None,
    ) -> FileContent:
        """An attachment or signature, in memory. Needs API Export."""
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
        """`export_file`, streamed to a path or into a folder. Needs API Export."""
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
        """Attach a path or an exported file, or `file_object` under a name. Needs API Import."""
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
        """Remove an attachment or signature. Needs API Import."""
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
