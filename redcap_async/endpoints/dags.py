"""Data access groups, and who is in them."""

from redcap_async.arguments import Names
from redcap_async.endpoints.base import Endpoints, Items
from redcap_async.transport.api import reading, writing
from redcap_async.types import Dag, DagAssignment


class Dags(Endpoints):
    async def export_dags(self) -> list[Dag]:
        """The project's groups. Needs API Export and Data Access Groups."""
        return await self._api.rows(reading("dag"))

    async def import_dags(self, to_import: Items) -> int:
        """Rename groups, or add those with no unique name. Needs API Import and the DAG right."""
        # A unique name follows its label, so after a rename the same row names another group.
        return await self._import(
            "dag", to_import, is_repeatable=lambda row: False, action="import"
        )

    async def delete_dags(self, dags: Names) -> int:
        """Delete groups by unique name. Needs API Import and Data Access Groups."""
        return await self._delete("dag", "dags", dags)

    async def switch_dag(self, dag: str) -> None:
        """Move the token's user to another of their groups. Needs API Import."""
        await self._api.text(writing("dag", idempotent=True, action="switch", dag=dag), '"?1"?')

    async def export_user_dag_assignment(self) -> list[DagAssignment]:
        """Each user's group. Needs API Export and Data Access Groups."""
        return await self._api.rows(reading("userDagMapping"))

    async def import_user_dag_assignment(self, to_import: Items) -> int:
        """Put users in a group, or in none. Needs API Import and Data Access Groups."""
        return await self._import("userDagMapping", to_import, action="import")
