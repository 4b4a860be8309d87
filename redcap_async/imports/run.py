"""Running an import that has been put together."""

from dataclasses import dataclass

from redcap_async.imports.comparing.read_back import ReadBack
from redcap_async.imports.ledger import Ledger
from redcap_async.imports.loop import Reader, Stage, pump
from redcap_async.imports.reading.intake import Intake
from redcap_async.imports.report import Ending, report_or_raise
from redcap_async.imports.sending.numbering import Numbering
from redcap_async.reports import ImportReport
from redcap_async.transport.tasks import Tasks


@dataclass(frozen=True, kw_only=True, repr=False)
class Job:
    """The parts of one import. It runs once, and none of its tasks outlives the run."""

    intake: Intake
    reader: Reader
    stage: Stage
    ledger: Ledger
    flights: Tasks
    numbering: Numbering
    read_back: ReadBack | None
    is_background: bool
    is_resumable: bool
    checks_stored_values: bool

    async def run(self) -> ImportReport:
        try:
            await pump(self.reader, self.stage, self.ledger)
            # Batches in flight are left to finish, so that their outcome is known.
            await self.flights.wait()
        finally:
            await self.flights.stop()
        ending = Ending(
            candidates=await self.numbering.find_unknown(),
            mismatched=await self.read_back.mismatches() if self.read_back else [],
            ignored_columns=self.intake.ignored_columns,
            is_background=self.is_background,
            is_resumable=self.is_resumable,
            checks_stored_values=self.checks_stored_values,
        )
        report = report_or_raise(self.ledger, ending)
        self.intake.warn_of_oddities()
        return report
