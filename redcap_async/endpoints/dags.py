"""Data access groups, and who is in them."""

from redcap_async.arguments import Names
from redcap_async.endpoints.base import Endpoints, Items
from redcap_async.transport.api import reading, writing
from redcap_async.types import Dag, DagAssignment


class Dags(Endpoints):
    """The methods for data access groups, and for the users in them."""

    async def export_dags(self) -> list[Dag]:
        """List the data access groups. Needs API Export and Data Access Groups.

        Returns:
            Each group's label, unique name and id.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        return await self._api.rows(reading("dag"))

    async def import_dags(self, to_import: Items) -> int:
        """Add or rename data access groups. Needs API Import and Data Access Groups.

        Args:
            to_import: Rows like those of `export_dags`. A blank `unique_group_name` adds a group.

        Returns:
            How many groups were added or renamed.

        Raises:
            OutcomeUnknownError: The reply was lost, and this call is never sent twice. Check the
                project.
            RedcapError: The server refused, or no usable reply came.
        """
        # A unique name follows its label, so after a rename the same row names another group.
        return await self._import(
            "dag", to_import, is_repeatable=lambda row: False, action="import"
        )

    async def delete_dags(self, dags: Names) -> int:
        """Delete data access groups. Needs API Import and Data Access Groups.

        Args:
            dags: Their unique names.

        Returns:
            How many were deleted.

        Raises:
            OutcomeUnknownError: The reply was lost, and this call is never sent twice. Check the
                project.
            RedcapError: The server refused, or no usable reply came.
        """
        return await self._delete("dag", "dags", dags)

    async def switch_dag(self, dag: str) -> None:
        """Move the token's user to another of their groups. Needs API Import.

        Args:
            dag: The group's unique name.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        await self._api.text(writing("dag", idempotent=True, action="switch", dag=dag), '"?1"?')

    async def export_user_dag_assignment(self) -> list[DagAssignment]:
        """List each user's group. Needs API Export and Data Access Groups.

        Returns:
            A row for each user. The group is blank for a user who is in none.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        return await self._api.rows(reading("userDagMapping"))

    async def import_user_dag_assignment(self, to_import: Items) -> int:
        """Put users in groups. Needs API Import and Data Access Groups.

        Args:
            to_import: Rows like those of `export_user_dag_assignment`. A blank group means none.

        Returns:
            How many assignments were imported.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        return await self._import("userDagMapping", to_import, action="import")
