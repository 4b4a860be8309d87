"""The project's File Repository."""

from redcap_async.arguments import Name, StrPath, name_of, optional_name
from redcap_async.endpoints.base import Endpoints
from redcap_async.endpoints.files import FileName, upload_of
from redcap_async.errors import InputError
from redcap_async.files.readers.uploads import FileSource
from redcap_async.files.writers.downloads import attachment, check_attachment, fetch_file, save_file
from redcap_async.transport.api import reading, writing
from redcap_async.types import FileContent, RepositoryEntry, SavedFile

_CONTENT = "fileRepository"


class Repository(Endpoints):
    async def create_folder_in_repository(
        self,
        name: str,
        *,
        folder_id: Name | None = None,
        dag_id: Name | None = None,
        role_id: Name | None = None,
    ) -> int:
        """Make a folder and return its id. Needs API Import and File Repository."""
        if len(name) > 150:
            raise InputError("A folder's name can have at most 150 characters. Shorten it.")
        call = writing(
            _CONTENT,
            idempotent=False,
            action="createFolder",
            format="json",
            name=name_of(name, "name"),
            folder_id=optional_name(folder_id, "folder_id"),
            dag_id=optional_name(dag_id, "dag_id"),
            role_id=optional_name(role_id, "role_id"),
        )
        return int(await self._api.text(call, r'(?s).*?"folder_id"\s*:\s*"?(\d+)\D.*'))

    async def export_file_repository(
        self, *, folder_id: Name | None = None
    ) -> list[RepositoryEntry]:
        """One folder's files and subfolders. Needs API Export and File Repository."""
        folder = optional_name(folder_id, "folder_id")
        return await self._api.rows(reading(_CONTENT, action="list", folder_id=folder))

    async def export_file_from_repository(self, doc_id: Name) -> FileContent:
        """A file, in memory. Needs API Export and File Repository."""
        call = attachment(_CONTENT, doc_id=name_of(doc_id, "doc_id"))
        return await fetch_file(self._api, call, "file", check_attachment)

    async def download_file_from_repository(self, doc_id: Name, path: StrPath) -> SavedFile:
        """A file, streamed to a path or into a folder. Needs API Export and File Repository."""
        call = attachment(_CONTENT, doc_id=name_of(doc_id, "doc_id"))
        return await save_file(self._api, call, "file", check_attachment, path)

    async def import_file_into_repository(
        self,
        file_name: FileName,
        file_object: FileSource | None = None,
        *,
        folder_id: Name | None = None,
    ) -> None:
        """Add a file, given as for `import_file`. Needs API Import and File Repository."""
        folder = optional_name(folder_id, "folder_id")
        async with upload_of(file_name, file_object) as file:
            await self._api.nothing(
                writing(_CONTENT, idempotent=False, action="import", folder_id=folder, file=file)
            )

    async def delete_file_from_repository(self, doc_id: Name) -> None:
        """Move a file to the recycle bin. Needs API Import and File Repository."""
        await self._api.nothing(
            writing(_CONTENT, idempotent=False, action="delete", doc_id=name_of(doc_id, "doc_id"))
        )
