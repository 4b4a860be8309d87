"""Users and their rights."""

from redcap_async.arguments import Names
from redcap_async.endpoints.base import Endpoints, Items
from redcap_async.transport.api import reading
from redcap_async.types import User


class Users(Endpoints):
    """The methods that list, import and remove users."""

    async def export_users(self) -> list[User]:
        """List the project's users. Needs API Export and User Rights.

        Returns:
            Each user's name, group and rights.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        return await self._api.rows(reading("user"))

    async def import_users(self, to_import: Items) -> int:
        """Add users, or change their rights. Needs API Import and User Rights.

        Args:
            to_import: Rows like those of `export_users`. A right that a row lacks stays as it is.

        Returns:
            How many users were added or changed.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        return await self._import("user", to_import)

    async def delete_users(self, users: Names) -> int:
        """Remove users from the project. Needs API Import and User Rights.

        Args:
            users: Their usernames.

        Returns:
            How many were removed.

        Raises:
            OutcomeUnknownError: The reply was lost, and this call is never sent twice. Check the
                project.
            RedcapError: The server refused, or no usable reply came.
        """
        return await self._delete("user", "users", users)
