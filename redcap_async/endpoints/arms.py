"""Arms of a longitudinal project."""

from redcap_async.arguments import Names
from redcap_async.endpoints.base import Endpoints, Items
from redcap_async.types import Arm


class Arms(Endpoints):
    async def export_arms(self, *, arms: Names | None = None) -> list[Arm]:
        """The arms that have events, or those with these numbers. Needs API Export."""
        return await self._export_by_arm("arm", arms)

    async def import_arms(self, to_import: Items, *, override: bool = False) -> int:
        """Add or rename arms; `override` first erases them all. Needs API Import and Design."""
        return await self._import("arm", to_import, action="import", override=int(override))

    async def delete_arms(self, arms: Names) -> int:
        """Delete arms with their events and data. Needs API Import and Design, in development."""
        return await self._delete("arm", "arms", arms)
