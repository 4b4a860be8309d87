"""Events of a longitudinal project."""

from redcap_async.arguments import Names
from redcap_async.endpoints.base import Endpoints, Items
from redcap_async.types import Event


class Events(Endpoints):
    async def export_events(self, *, arms: Names | None = None) -> list[Event]:
        """All events, or those of these arms. Needs API Export."""
        return await self._export_by_arm("event", arms)

    async def import_events(self, to_import: Items, *, override: bool = False) -> int:
        """Add or change events; `override` first erases them all. Needs API Import and Design."""
        return await self._import(
            "event",
            to_import,
            # A unique name follows its label, so after a rename the same row makes a new event.
            is_repeatable=lambda row: int(override),
            action="import",
            override=int(override),
        )

    async def delete_events(self, events: Names) -> int:
        """Delete events with their data. Needs API Import and Design, in development."""
        return await self._delete("event", "events", events)
