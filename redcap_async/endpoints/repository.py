"""The project's File Repository."""

from redcap_async.arguments import Name, StrPath, name_of, optional_name
from redcap_async.endpoints.base import Endpoints
from redcap_async.endpoints.files import FileName, upload_of
from redcap_async.errors import InputError
from redcap_async.files.readers.uploads import FileSource
from redcap_async.files.writers.downloads import attachment, check_attachment, fetch_file, save_file
from redcap_async.mirror.backups.repository import CONTENT, NEW_FOLDER
from redcap_async.transport.api import reading, writing
from redcap_async.types import FileContent, RepositoryEntry, SavedFile


class Repository(Endpoints):
    """The methods for the folders and files of the File Repository."""

    async def create_folder_in_repository(
        self,
        name: str,
        *,
        folder_id: Name | None = None,
        dag_id: Name | None = None,
        role_id: Name | None = None,
    ) -> int:
        """Make a folder in the File Repository. Needs API Import and File Repository.

        Args:
            name: At most 150 characters.
            folder_id: The folder to put it in. None means the top.
            dag_id: Show it only to the data access group with this id.
            role_id: Show it only to the role with this id.

        Returns:
            The new folder's id.

        Raises:
            OutcomeUnknownError: The reply was lost, and this call is never sent twice. Check the
                project.
            RedcapError: The server refused, or no usable reply came.
        """
        if len(name) > 150:
            raise InputError("A folder's name can have at most 150 characters. Shorten it.")
        call = writing(
            CONTENT,
            idempotent=False,
            action="createFolder",
            format="json",
            name=name_of(name, "name"),
            folder_id=optional_name(folder_id, "folder_id"),
            dag_id=optional_name(dag_id, "dag_id"),
            role_id=optional_name(role_id, "role_id"),
        )
        return int(await self._api.text(call, NEW_FOLDER))

    async def export_file_repository(
        self, *, folder_id: Name | None = None
    ) -> list[RepositoryEntry]:
        """List a folder of the File Repository. Needs API Export and File Repository.

        Args:
            folder_id: The folder. None means the top.

        Returns:
            Its folders, which have a `folder_id`, and its files, which have a `doc_id`.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        folder = optional_name(folder_id, "folder_id")
        return await self._api.rows(reading(CONTENT, action="list", folder_id=folder))

    async def export_file_from_repository(self, doc_id: Name) -> FileContent:
        """Fetch a repository file into memory. Needs API Export and File Repository.

        Args:
            doc_id: The file's id, from `export_file_repository`.

        Returns:
            The file's `content`, `name` and `content_type`.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        call = attachment(CONTENT, doc_id=name_of(doc_id, "doc_id"))
        return await fetch_file(self._api, call, "file", check_attachment)

    async def download_file_from_repository(self, doc_id: Name, path: StrPath) -> SavedFile:
        """Save a repository file to disk. Needs API Export and File Repository.

        Args:
            doc_id: The file's id, from `export_file_repository`.
            path: A file, which is replaced. Or a folder, where the server's name is used and no
                file is replaced.

        Returns:
            The file's `path`, `size` and `content_type`, and the server's `name` for it.

        Raises:
            StorageError: The file could not be written.
            RedcapError: The server refused, or no usable reply came.
        """
        call = attachment(CONTENT, doc_id=name_of(doc_id, "doc_id"))
        return await save_file(self._api, call, "file", check_attachment, path)

    async def import_file_into_repository(
        self,
        file_name: FileName,
        file_object: FileSource | None = None,
        *,
        folder_id: Name | None = None,
    ) -> None:
        """Add a file to the File Repository. Needs API Import and File Repository.

        Args:
            file_name: A path, or what an export or download of a file returned. With `file_object`,
                only the name to give it.
            file_object: The content, as bytes or an open file.
            folder_id: The folder to put it in. None means the top.

        Raises:
            InputError: The file cannot be read.
            OutcomeUnknownError: The reply was lost, and this call is never sent twice. Check the
                project.
            RedcapError: The server refused, or no usable reply came.
        """
        folder = optional_name(folder_id, "folder_id")
        async with upload_of(file_name, file_object) as file:
            await self._api.nothing(
                writing(CONTENT, idempotent=False, action="import", folder_id=folder, file=file)
            )

    async def delete_file_from_repository(self, doc_id: Name) -> None:
        """Move a repository file to the recycle bin. Needs API Import and File Repository.

        Args:
            doc_id: The file's id, from `export_file_repository`.

        Raises:
            OutcomeUnknownError: The reply was lost, and this call is never sent twice. Check the
                project.
            RedcapError: The server refused, or no usable reply came.
        """
        await self._api.nothing(
            writing(CONTENT, idempotent=False, action="delete", doc_id=name_of(doc_id, "doc_id"))
        )
