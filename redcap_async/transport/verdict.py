"""What is known of an attempt that failed. Every decision to send again is made from this."""

from dataclasses import dataclass
from enum import Enum, auto

from redcap_async.errors import (
    BadReplyError,
    LimitError,
    RedcapError,
    RequestTimeoutError,
)


class Cause(Enum):
    """Why an attempt failed, as far as that matters to what is done next."""

    TOO_BIG = auto()
    """The server said that the request or its reply is too large."""
    EMPTY = auto()
    """The reply had no bytes. REDCap ran out of memory, or the reply was cut at its start."""
    TIMEOUT = auto()
    """We, a gateway or PHP stopped waiting."""
    RESET = auto()
    """The connection closed with no reply, as it can at a gateway's size limit."""
    CRASH = auto()
    """A bare 500 or a prompt 502. PHP may have run out of memory, or the server may be down."""
    GARBLED = auto()
    """The reply was cut, malformed or a web page."""
    OUTAGE = auto()
    """The failure may pass, and has nothing to do with what was asked."""
    SHORT = auto()
    """The reply was well formed, but left out records or rows."""
    REFUSED = auto()
    """REDCap said no to this request, in words."""
    BLOCKED = auto()
    """A firewall said no, perhaps to one value and perhaps to everything."""
    FATAL = auto()
    """No other request would fare better."""

    @property
    def may_pass(self) -> bool:
        """Whether the very same request could succeed later."""
        return self not in (Cause.TOO_BIG, Cause.REFUSED, Cause.BLOCKED, Cause.FATAL)


@dataclass(frozen=True)
class Verdict:
    """The facts of one failed attempt, stated by whoever saw it fail.

    Neither a verdict nor its error is ever changed. Whoever knows more makes a new one.
    """

    error: RedcapError
    """What the caller gets if nothing more is tried."""
    cause: Cause
    may_have_acted: bool
    """Whether the server may have carried out the request. If not, it certainly did not."""
    wait: float = 0.0
    """The seconds to leave before the same is sent again."""
    may_run_for: float = 0.0
    """The seconds to leave before anything else is written to its records. `wait` is no less."""


@dataclass(frozen=True)
class History:
    """The failed attempts at one request so far. An unclear one is never forgotten."""

    causes: tuple[Cause, ...] = ()
    """The cause of each, the latest last."""
    may_have_acted: bool = False
    """Whether the server may have carried out any of them."""

    def after(self, verdict: Verdict) -> "History":
        causes = (*self.causes, verdict.cause)
        return History(causes, self.may_have_acted or verdict.may_have_acted)

    def for_a_half(self, size: int) -> "History":
        """Return what a half of the batch starts with, by how many rows or records it has.

        Crashes may mean that the server is down. So that this costs few requests, a half gets one
        try until it is down to a single record.
        """
        return self if size > 1 and self.causes[-1:] == (Cause.CRASH,) else NO_HISTORY


NO_HISTORY = History()


class AttemptFailedError(Exception):
    """Carries a verdict from inside an attempt up to the channel. It never reaches a caller."""

    def __init__(self, verdict: Verdict) -> None:
        super().__init__()
        self.verdict = verdict


def verdict_on(error: RedcapError) -> Verdict:
    """Judge an error that was raised while a request was sent, or while its reply was read."""
    if isinstance(error, RequestTimeoutError):
        return Verdict(error, Cause.TIMEOUT, may_have_acted=True)
    if isinstance(error, BadReplyError):
        return Verdict(error, Cause.GARBLED, may_have_acted=True)
    # A reply that is past our limit is still a reply. The other errors are the server's no, or
    # a local file that failed.
    return Verdict(error, Cause.FATAL, may_have_acted=isinstance(error, LimitError))
