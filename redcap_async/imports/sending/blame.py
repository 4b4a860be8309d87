"""Whose fault a refusal is: some rows', or the whole import's."""

from dataclasses import dataclass

from redcap_async.errors import ApiError, RedcapError
from redcap_async.imports.entries import Batch, rows_of
from redcap_async.imports.ledger import Ledger, OnInvalid
from redcap_async.imports.sending import refusals
from redcap_async.imports.sending.design_watch import DesignWatch
from redcap_async.imports.sending.recovery import SAME_REFUSALS
from redcap_async.imports.sending.request import ImportRequest
from redcap_async.reports import Rejection
from redcap_async.transport.tasks import in_thread


class NotTheRecordsError(ApiError):
    """REDCap refuses rows for a reason that skipping them would only hide."""


@dataclass(frozen=True, repr=False)
class Refusal:
    """What REDCap's no says about one batch."""

    named: list[Rejection]
    """The problems for which it names a record."""
    wording: str
    same_before: int
    """How many records in a row were refused in this wording before."""
    concerns_every_batch: bool
    error: RedcapError
    """What to raise if the import stops over it."""


class Blame:
    """Reads an import's refusals. It remembers their wordings since a row was last saved."""

    def __init__(self, watch: DesignWatch, ledger: Ledger) -> None:
        self._watch = watch
        self._ledger = ledger
        self._streaks: dict[str, tuple[int, int]] = {}
        """By wording: how many records in a row, and the position of the last."""

    async def read(self, error: RedcapError, request: ImportRequest) -> Refusal:
        batch, message = request.batch, str(error)
        rows = await in_thread(rows_of, batch)
        named = await in_thread(refusals.rejections_in, message, batch, rows, request.names)
        wording = refusals.wording(message, batch)
        is_general = refusals.concerns_every_batch(message, rows)
        if not is_general:
            reason = f"{SAME_REFUSALS} records in a row were refused in the same words"
            if self._ledger.on_invalid is OnInvalid.SKIP:
                kinds = {(r.field, r.message) for r in named} or {("", wording)}
                if change := await self._watch.change_behind(rows, kinds):
                    is_general, reason = True, f"During the import, {change}"
            error = _not_the_records(reason, error)
        return Refusal(named, wording, self._streak(wording, batch), is_general, error)

    def of_a_firewall(self, error: RedcapError, batch: Batch, *, is_general: bool) -> Refusal:
        """A firewall names no record, and always uses the same words."""
        wording = str(error)
        return Refusal([], wording, self._streak(wording, batch), is_general, error)

    def count(self, refusal: Refusal, batch: Batch) -> None:
        """Note that the batch's rows were rejected over this refusal."""
        self._streaks[refusal.wording] = refusal.same_before + 1, batch[0].position

    def forget(self) -> None:
        self._streaks = {}

    def _streak(self, wording: str, batch: Batch) -> int:
        """On a resume, refused records that have saved rows between them are not in a row."""
        count, last = self._streaks.get(wording, (0, batch[0].position))
        return 0 if self._ledger.any_saved_between(last, batch[0].position) else count


def _not_the_records(reason: str, error: RedcapError) -> ApiError:
    first = str(error).partition("\n")[0]
    return NotTheRecordsError(
        f"{reason}, so the import stopped in place of skipping them all. Compare the source with "
        f"the project as it is now, and correct or remove those rows. REDCap said: {first}",
        status=getattr(error, "status", 400),
    )
