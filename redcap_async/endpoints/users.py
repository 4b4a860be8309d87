"""Users and their rights."""

from redcap_async.arguments import Names
from redcap_async.endpoints.base import Endpoints, Items
from redcap_async.transport.api import reading
from redcap_async.types import User


class Users(Endpoints):
    async def export_users(self) -> list[User]:
        """The project's users with their rights. Needs API Export and User Rights."""
        return await self._api.rows(reading("user"))

    async def import_users(self, to_import: Items) -> int:
        """Add users, or change the rights that are given. Needs API Import and User Rights."""
        return await self._import("user", to_import)

    async def delete_users(self, users: Names) -> int:
        """Remove users from the project. Needs API Import and User Rights."""
        return await self._delete("user", "users", users)
