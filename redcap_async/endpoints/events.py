"""Events of a longitudinal project."""

from redcap_async.arguments import Names
from redcap_async.endpoints.base import Endpoints, Items
from redcap_async.types import Event


class Events(Endpoints):
    """The methods that list, import and delete events."""

    async def export_events(self, *, arms: Names | None = None) -> list[Event]:
        """List the events of a longitudinal project. Needs API Export.

        Args:
            arms: Only these arm numbers. None means all.

        Returns:
            Each event's label, unique name and arm.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        return await self._export_by_arm("event", arms)

    async def import_events(self, to_import: Items, *, override: bool = False) -> int:
        """Add or change events. Needs API Import and Project Design.

        Warning:
            `override=True` first deletes every event, so **all data in the project is lost**, even
            if you import the same events. REDCap allows it only while the project is in
            development.

        Args:
            to_import: Rows like those of `export_events`. A row with no `unique_event_name` adds
                one.
            override: Replace all events with these.

        Returns:
            How many events were imported.

        Raises:
            InputError: The list is empty and `override` is set.
            OutcomeUnknownError: The reply was lost. Only a call with `override` is sent twice.
            RedcapError: The server refused, or no usable reply came.
        """
        return await self._import(
            "event",
            to_import,
            # A unique name follows its label, so after a rename the same row makes a new event.
            is_repeatable=lambda row: int(override),
            action="import",
            override=int(override),
        )

    async def delete_events(self, events: Names) -> int:
        """Delete events. Needs API Import and Project Design.

        Warning:
            The data in them goes too. REDCap allows it only while the project is in development.

        Args:
            events: Their unique names.

        Returns:
            How many were deleted.

        Raises:
            OutcomeUnknownError: The reply was lost, and this call is never sent twice. Check the
                project.
            RedcapError: The server refused, or no usable reply came.
        """
        return await self._delete("event", "events", events)
