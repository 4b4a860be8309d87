"""Arms of a longitudinal project."""

from redcap_async.arguments import Names
from redcap_async.endpoints.base import Endpoints, Items
from redcap_async.types import Arm


class Arms(Endpoints):
    """The methods that list, import and delete arms."""

    async def export_arms(self, *, arms: Names | None = None) -> list[Arm]:
        """List the arms that have events. Needs API Export.

        Args:
            arms: Only these arm numbers. None means all.

        Returns:
            Each arm's number and name.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        return await self._export_by_arm("arm", arms)

    async def import_arms(self, to_import: Items, *, override: bool = False) -> int:
        """Add or rename arms. Needs API Import and Project Design.

        Warning:
            `override=True` first deletes every arm and event, so **all data in the project is
            lost**, even if you import the same arms. REDCap allows it only while the project is in
            development.

        Args:
            to_import: Rows like those of `export_arms`.
            override: Replace all arms with these.

        Returns:
            How many arms were imported.

        Raises:
            InputError: The list is empty and `override` is set.
            RedcapError: The server refused, or no usable reply came.
        """
        return await self._import("arm", to_import, action="import", override=int(override))

    async def delete_arms(self, arms: Names) -> int:
        """Delete arms. Needs API Import and Project Design.

        Warning:
            Their events and the data in them go too. REDCap allows it only while the project is in
            development.

        Args:
            arms: Their numbers.

        Returns:
            How many were deleted.

        Raises:
            OutcomeUnknownError: The reply was lost, and this call is never sent twice. Check the
                project.
            RedcapError: The server refused, or no usable reply came.
        """
        return await self._delete("arm", "arms", arms)
