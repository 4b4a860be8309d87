"""User roles, and who has them."""

from redcap_async.arguments import Names
from redcap_async.endpoints.base import Endpoints, Items
from redcap_async.transport.api import reading
from redcap_async.types import Role, RoleAssignment


class Roles(Endpoints):
    async def export_user_roles(self) -> list[Role]:
        """The project's roles with their rights. Needs API Export and User Rights."""
        return await self._api.rows(reading("userRole"))

    async def import_user_roles(self, to_import: Items) -> int:
        """Change roles, or add those with no unique name. Needs API Import and User Rights."""
        return await self._import(
            "userRole", to_import, is_repeatable=lambda row: row.get("unique_role_name")
        )

    async def delete_user_roles(self, roles: Names) -> int:
        """Delete roles by unique name. Needs API Import and User Rights."""
        return await self._delete("userRole", "roles", roles)

    async def export_user_role_assignment(self) -> list[RoleAssignment]:
        """Each user's role. Needs API Export and User Rights."""
        return await self._api.rows(reading("userRoleMapping"))

    async def import_user_role_assignment(self, to_import: Items) -> int:
        """Give users a role, or none. Needs API Import and User Rights."""
        return await self._import("userRoleMapping", to_import, action="import")
