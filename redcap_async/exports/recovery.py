"""What an export does after a failure. Pure functions.

Every step makes progress. RESEND uses up one of a batch's tries, SPLIT and AS_ARRAYS make smaller
batches, and BY_FORM is taken once. A batch starts its tries again only when a record of it has
arrived. So n records form fewer than 3n batches, and cost fewer than 3n x (attempts + 2) fetches.
A fetch that comes up short is followed by at most three reads that confirm it.
"""

from dataclasses import dataclass
from enum import Enum, auto

from redcap_async.transport.verdict import Cause

_SIZE = (Cause.TOO_BIG, Cause.EMPTY, Cause.TIMEOUT)
_PERHAPS_SIZE = (Cause.CRASH, Cause.GARBLED, Cause.RESET)


class Step(Enum):
    """What to do with a batch whose attempt has failed."""

    RESEND = auto()
    SPLIT = auto()
    AS_ARRAYS = auto()
    """Split it, and send no more ids as a comma list."""
    BY_FORM = auto()
    """Fetch the one record an instrument at a time."""
    STOP = auto()


@dataclass(frozen=True, kw_only=True)
class Situation:
    """All that the decision rests on."""

    causes: tuple[Cause, ...]
    """Of each try of this batch, the latest last."""
    attempts: int
    records: int
    as_csv: bool = False
    by_form: bool = False
    as_list: bool = False
    """Whether its ids went as a comma list, which a server or a firewall may not take."""


def next_step(now: Situation) -> Step:
    cause, tries = now.causes[-1], len(now.causes)
    if now.as_list and cause not in (Cause.FATAL, Cause.OUTAGE):
        return Step.AS_ARRAYS
    if cause in (Cause.FATAL, Cause.REFUSED, Cause.BLOCKED):
        return Step.STOP
    if cause is Cause.SHORT:
        if now.causes.count(cause) > 1 and now.records > 1:
            return Step.SPLIT  # the usual reason is size, so only single records can fail
        # A difference counts only once it has been seen twice.
        return Step.RESEND if tries < now.attempts or now.causes.count(cause) == 1 else Step.STOP
    if now.by_form:
        return Step.STOP  # each of its requests has had its own retries
    if cause is Cause.GARBLED and now.as_csv:
        return Step.RESEND  # as JSON
    again = cause is Cause.TIMEOUT and now.causes.count(cause) > 1
    if now.records > 1 and (cause in (Cause.TOO_BIG, Cause.EMPTY) or again):
        return Step.SPLIT
    if tries < now.attempts and cause is not Cause.TOO_BIG:
        return Step.RESEND
    if now.records > 1:
        return Step.SPLIT if cause in (*_SIZE, *_PERHAPS_SIZE) else Step.STOP
    return Step.BY_FORM if cause in (*_SIZE, Cause.CRASH, Cause.GARBLED) else Step.STOP


def next_small_step(causes: tuple[Cause, ...], attempts: int) -> Step:
    """Decide for a small read. SPLIT hands it over to a batched export, which has more cures."""
    cause, is_spent = causes[-1], len(causes) >= attempts
    if cause in (Cause.FATAL, Cause.BLOCKED) or (is_spent and cause is Cause.OUTAGE):
        return Step.STOP
    may_be_luck = cause is Cause.OUTAGE or cause in _PERHAPS_SIZE
    return Step.RESEND if may_be_luck and not is_spent else Step.SPLIT
