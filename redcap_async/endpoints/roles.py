"""User roles, and who has them."""

from redcap_async.arguments import Names
from redcap_async.endpoints.base import Endpoints, Items
from redcap_async.transport.api import reading
from redcap_async.types import Role, RoleAssignment


class Roles(Endpoints):
    """The methods for user roles, and for the users who have them."""

    async def export_user_roles(self) -> list[Role]:
        """List the project's roles. Needs API Export and User Rights.

        Returns:
            Each role's label, unique name and rights.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        return await self._api.rows(reading("userRole"))

    async def import_user_roles(self, to_import: Items) -> int:
        """Add or change roles. Needs API Import and User Rights.

        Args:
            to_import: Rows like those of `export_user_roles`. A row with no `unique_role_name` adds
                one.

        Returns:
            How many roles were added or changed.

        Raises:
            OutcomeUnknownError: The reply to a call that adds a role was lost. Check the project.
            RedcapError: The server refused, or no usable reply came.
        """
        return await self._import(
            "userRole", to_import, is_repeatable=lambda row: row.get("unique_role_name")
        )

    async def delete_user_roles(self, roles: Names) -> int:
        """Delete roles. Needs API Import and User Rights.

        Args:
            roles: Their unique names.

        Returns:
            How many were deleted.

        Raises:
            OutcomeUnknownError: The reply was lost, and this call is never sent twice. Check the
                project.
            RedcapError: The server refused, or no usable reply came.
        """
        return await self._delete("userRole", "roles", roles)

    async def export_user_role_assignment(self) -> list[RoleAssignment]:
        """List each user's role. Needs API Export and User Rights.

        Returns:
            A row for each user. The role is blank for a user who has none.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        return await self._api.rows(reading("userRoleMapping"))

    async def import_user_role_assignment(self, to_import: Items) -> int:
        """Give users roles. Needs API Import and User Rights.

        Args:
            to_import: Rows like those of `export_user_role_assignment`. A blank role means none.

        Returns:
            How many assignments were imported.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        return await self._import("userRoleMapping", to_import, action="import")
