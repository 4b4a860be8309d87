"""Instruments: their list, their events, and which of them repeat."""

from redcap_async.arguments import Names
from redcap_async.endpoints.base import Endpoints, Items, as_json, rows_of
from redcap_async.transport.api import reading, writing
from redcap_async.types import Instrument, InstrumentEventMapping, RepeatingForm


class Instruments(Endpoints):
    """The methods for instruments, their events, and which of them repeat."""

    async def export_instruments(self) -> list[Instrument]:
        """List the instruments. Needs API Export.

        Returns:
            Each one's name and label, in the project's order.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        return await self._api.rows(reading("instrument"))

    async def export_instrument_event_mappings(
        self, *, arms: Names | None = None
    ) -> list[InstrumentEventMapping]:
        """List which instruments each event has. Needs API Export.

        Args:
            arms: Only these arm numbers. None means all.

        Returns:
            A row for each instrument in each event.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        return await self._export_by_arm("formEventMapping", arms)

    async def import_instrument_event_mappings(self, to_import: Items) -> int:
        """Set which instruments each event has. Needs API Import and Project Design.

        Warning:
            It replaces the mappings, so include those that should stay.

        Args:
            to_import: Rows like those of `export_instrument_event_mappings`.

        Returns:
            How many mappings were imported.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        return await self._import("formEventMapping", to_import)

    async def export_repeating_instruments_events(self) -> list[RepeatingForm]:
        """List what repeats. Needs API Export and Project Design.

        Returns:
            A row for each repeating instrument or event.

        Raises:
            ApiError: Nothing in the project repeats.
            RedcapError: The server refused, or no usable reply came.
        """
        return await self._api.rows(reading("repeatingFormsEvents"))

    async def import_repeating_instruments_events(self, to_import: Items) -> int:
        """Set what repeats. Needs API Import and Project Design.

        Warning:
            It replaces the whole set-up, and an empty list clears it.

        Args:
            to_import: Rows like those of `export_repeating_instruments_events`.

        Returns:
            How many rows were imported.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        data = as_json(rows_of(to_import))
        return await self._api.count(
            writing("repeatingFormsEvents", idempotent=True, format="json", data=data)
        )
