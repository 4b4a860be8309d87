"""One failed try, as plain facts. Bulk jobs decide from these what to do next."""

from dataclasses import dataclass
from enum import Enum, auto

from redcap_async.errors import (
    ApiError,
    BadReplyError,
    RedcapError,
    RequestTimeoutError,
    ServerBusyError,
    TooLargeError,
)

MAX_RETRY_AFTER = 900.0


class Cause(Enum):
    TOO_BIG = auto()
    EMPTY = auto()
    """No bytes. REDCap ran out of memory, or the reply was cut at its start."""
    TIMEOUT = auto()
    RESET = auto()
    """The connection closed with no reply, as it can at a gateway's size limit."""
    CRASH = auto()
    """A bare 500, which is also how PHP runs out of memory with display_errors off."""
    GARBLED = auto()
    OUTAGE = auto()
    """It may pass, and has nothing to do with what was asked."""
    SHORT = auto()
    """A good reply that leaves out records or rows."""
    REFUSED = auto()
    """REDCap said no to this request, in words."""
    FATAL = auto()


@dataclass(frozen=True)
class Failure:
    error: RedcapError
    cause: Cause
    may_have_acted: bool
    wait: float
    """Seconds to leave before the same is sent again."""

    @classmethod
    def of(cls, error: RedcapError, wait: float, *, sent: bool) -> "Failure":
        return cls(error, _cause(error) if sent else Cause.FATAL, sent and error._unclear, wait)


def _cause(error: RedcapError) -> Cause:
    status = getattr(error, "status", None)
    if isinstance(error, TooLargeError):
        return Cause.EMPTY if error._transient else Cause.TOO_BIG
    if type(error) is ApiError and status in (200, 400, 406):
        return Cause.REFUSED
    if not is_transient(error):
        return Cause.FATAL
    if isinstance(error, RequestTimeoutError):
        return Cause.TIMEOUT
    if isinstance(error, BadReplyError):
        return Cause.RESET if error._reset else Cause.GARBLED
    return Cause.CRASH if status == 500 else Cause.OUTAGE


def is_transient(error: RedcapError) -> bool:
    too_long = isinstance(error, ServerBusyError) and (error.retry_after or 0) > MAX_RETRY_AFTER
    return error._transient and not too_long
