"""Running an import that has been put together."""

from contextlib import suppress
from dataclasses import dataclass

from redcap_async.errors import ImportIncompleteError, RedcapWarning
from redcap_async.imports.comparing.comparison import Comparison
from redcap_async.imports.comparing.read_back import ReadBack
from redcap_async.imports.ledger import Ledger
from redcap_async.imports.loop import Reader, Stage, pump
from redcap_async.imports.reading.intake import Intake
from redcap_async.imports.reading.relay import Relay
from redcap_async.imports.report import Ending, report_or_raise
from redcap_async.imports.sending.numbering import Numbering
from redcap_async.reports import ImportReport
from redcap_async.session.write_order import WritePlace
from redcap_async.transport.tasks import Tasks


@dataclass(frozen=True, kw_only=True, repr=False)
class Job:
    """The parts of one import. It runs once, and none of its tasks outlives the run."""

    intake: Intake
    reader: Reader
    stage: Stage
    relay: Relay | None
    place: WritePlace
    changes: Comparison | None
    ledger: Ledger
    flights: Tasks
    numbering: Numbering
    read_back: ReadBack | None
    is_background: bool
    is_resumable: bool
    checks_stored_values: bool

    async def run(self) -> ImportReport:
        if self.relay:
            await self.relay.run(self._send_stream)
            self.ledger.enter(self.intake.stranded_ids())
        else:
            await self._send()
        ending = Ending(
            candidates=await self.numbering.find_unknown(),
            mismatched=await self.read_back.mismatches() if self.read_back else [],
            ignored_columns=self.intake.ignored_columns,
            is_background=self.is_background,
            is_resumable=self.is_resumable,
            checks_stored_values=self.checks_stored_values,
        )
        try:
            report = report_or_raise(self.ledger, ending)
        except ImportIncompleteError:
            if self.ledger.has_sent:
                # A warning that the user has made an error must not take this error's place.
                with suppress(RedcapWarning):
                    self._warn()
            raise
        self._warn()
        return report

    def _warn(self) -> None:
        self.intake.warn_of_oddities()
        if self.changes:
            self.changes.warn_of_spellings()

    async def _send(self) -> None:
        try:
            await pump(self.reader, self.stage, self.ledger)
            # Batches in flight are left to finish, so that their outcome is known.
            await self.flights.wait()
        finally:
            await self.flights.stop()

    async def _send_stream(self) -> None:
        try:
            await self._send()
        finally:
            # After a failure, the stream may still be waiting for a write that is behind us.
            self.place.leave_queues()
