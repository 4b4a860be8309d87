"""Instruments: their list, their events, and which of them repeat."""

from redcap_async.arguments import Names
from redcap_async.endpoints.base import Endpoints, Items, as_json, rows_of
from redcap_async.transport.api import reading, writing
from redcap_async.types import Instrument, InstrumentEventMapping, RepeatingForm


class Instruments(Endpoints):
    async def export_instruments(self) -> list[Instrument]:
        """Names and labels, in the project's order. Needs API Export."""
        return await self._api.rows(reading("instrument"))

    async def export_instrument_event_mappings(
        self, *, arms: Names | None = None
    ) -> list[InstrumentEventMapping]:
        """Which instruments each event has. Needs API Export."""
        return await self._export_by_arm("formEventMapping", arms)

    async def import_instrument_event_mappings(self, to_import: Items) -> int:
        """Replace the mappings. Needs API Import and Design."""
        return await self._import("formEventMapping", to_import)

    async def export_repeating_instruments_events(self) -> list[RepeatingForm]:
        """What repeats. REDCap gives an error if nothing does. Needs API Export and Design."""
        return await self._api.rows(reading("repeatingFormsEvents"))

    async def import_repeating_instruments_events(self, to_import: Items) -> int:
        """Replace the repeating set-up; an empty list clears it. Needs API Import and Design."""
        data = as_json(rows_of(to_import))
        return await self._api.count(
            writing("repeatingFormsEvents", idempotent=True, format="json", data=data)
        )
