"""What an import does after a failure. One pure function.

Every step makes progress. RESEND uses up one of a batch's tries, SPLIT makes smaller batches, and
REJECT and SET_ASIDE take at least one record out. So n rows form fewer than 3n batches, and cost
fewer than 3n x attempts writes.
"""

from dataclasses import dataclass
from enum import Enum, auto

from redcap_async.transport.verdict import Cause

# So many records in a row, refused alone and in the same words, are not each at fault.
SAME_REFUSALS = 25


class Step(Enum):
    """What to do with a batch whose attempt has failed."""

    RESEND = auto()
    SPLIT = auto()
    REJECT = auto()
    """The records at fault are rejected, and the others sent again."""
    SET_ASIDE = auto()
    """The records that cannot be sent again stay unknown, and the others are sent again."""
    STOP = auto()


@dataclass(frozen=True, kw_only=True)
class Situation:
    """All that the decision rests on."""

    causes: tuple[Cause, ...]
    """Of each try of this batch, the latest last."""
    attempts: int
    rows: int
    records: int
    may_have_acted: bool = False
    would_double: bool = False
    """Whether some row would be saved twice if it were sent twice."""
    skipping: bool = False
    names_records: bool = False
    """Whether a refusal says which records are at fault."""
    concerns_every_batch: bool = False
    same_refusals: int = 0
    """How many records were refused in these words since one was last saved."""
    set_aside: int = 0
    """How many batches were set aside since a record was last saved."""


def next_step(now: Situation) -> Step:
    cause, spent = now.causes[-1], len(now.causes) >= now.attempts
    set_aside = Step.STOP if now.set_aside + 1 >= now.attempts else Step.SET_ASIDE
    if cause is Cause.FATAL or now.concerns_every_batch:
        return Step.STOP
    if cause is Cause.BLOCKED and not now.skipping:
        return Step.STOP
    if cause in (Cause.REFUSED, Cause.BLOCKED):
        if now.names_records or not now.skipping:
            return Step.REJECT
        if now.records > 1:
            return Step.SPLIT
        return Step.STOP if now.same_refusals + 1 >= SAME_REFUSALS else Step.REJECT
    if now.may_have_acted and now.would_double:
        return set_aside
    if now.rows > 1 and _points_to_size(now.causes, spent):
        return Step.SPLIT
    if not spent and cause is not Cause.TOO_BIG:
        return Step.RESEND
    if cause in (Cause.TOO_BIG, Cause.EMPTY, Cause.RESET) and now.rows == 1:
        return set_aside if now.may_have_acted else Step.REJECT
    return set_aside if cause is Cause.SHORT else Step.STOP


def _points_to_size(causes: tuple[Cause, ...], spent: bool) -> bool:
    cause = causes[-1]
    if cause in (Cause.TIMEOUT, Cause.RESET) and causes.count(cause) > 1:
        return True
    return cause in (Cause.TOO_BIG, Cause.EMPTY) or (
        spent and cause in (Cause.TIMEOUT, Cause.CRASH)
    )
