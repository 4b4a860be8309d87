"""When to try again, and after how long."""

import random
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TypeVar

import anyio
import tenacity

from redcap_async.errors import (
    InputError,
    OutcomeUnknownError,
    RedcapError,
    RequestTimeoutError,
    ServerBusyError,
    TooLargeError,
)
from redcap_async.transport.log_lines import cause_of, logger
from redcap_async.transport.request import Request
from redcap_async.transport.telemetry import attempt_span
from redcap_async.transport.verdict import MAX_RETRY_AFTER, Cause, Failure, is_transient

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class RetryPolicy:
    """How often a request is tried, and how long to wait between tries.

    The wait doubles each time, and is shortened at random by up to a half.

    Args:
        attempts: The most tries, counting the first.
        initial_wait: Seconds before the second try.
        max_wait: The longest wait in seconds, unless the server asks for more.
    """

    attempts: int = 5
    initial_wait: float = 1.0
    max_wait: float = 30.0

    def __post_init__(self) -> None:
        if self.attempts < 1 or self.initial_wait < 0 or self.max_wait < 0:
            raise InputError("A RetryPolicy needs at least 1 attempt, and waits of 0 or more.")


DEFAULT_RETRY = RetryPolicy()


def backoff(policy: RetryPolicy, attempt: int) -> float:
    ceiling = min(policy.max_wait, policy.initial_wait * 2.0 ** min(attempt - 1, 64))
    return ceiling * random.uniform(0.5, 1)


class Attempts:
    """The tries of one request."""

    def __init__(
        self, policy: RetryPolicy, request: Request, earlier: Sequence[Cause] = ()
    ) -> None:
        self._number = len(earlier)
        self._cause = earlier[-1].name.lower() if earlier else ""
        self._failed = 0  # an id, since the error's traceback holds this object and the body
        self._policy = policy
        self._request = request
        self._timeouts = 0
        self._unclear = False
        self._wait = 0.0

    async def run(self, attempt: Callable[[], Awaitable[T]]) -> T:
        retrying = tenacity.AsyncRetrying(
            sleep=anyio.sleep,
            retry=tenacity.retry_if_exception(self._worth_retrying),
            stop=tenacity.stop_after_attempt(self._policy.attempts),
            wait=lambda _: self._wait,
            before_sleep=self._announce,
            reraise=True,
        )
        try:
            return await retrying(attempt)
        except RedcapError as error:
            if self._unclear and not self._request.idempotent:
                raise OutcomeUnknownError(
                    f"{error} The server may or may not have carried out this call, and sending "
                    "it twice could do harm. Check the project before you try again."
                ) from error
            error._unclear = self._unclear
            raise

    async def once(self, attempt: Callable[[], Awaitable[T]]) -> T | Failure:
        try:
            return await attempt()
        except RedcapError as error:
            return Failure.of(error, self._wait, sent=id(error) == self._failed)

    def span(self, request: Request, *, waited: float) -> AbstractContextManager[None]:
        return attempt_span(
            request.label, request.calls, earlier=self._number, cause=self._cause, waited=waited
        )

    def failed(self, error: RedcapError, sent_at: float) -> float:
        """Take note of a failed try, and return the wait that it calls for."""
        self._failed, self._number = id(error), self._number + 1
        self._unclear |= error._unclear
        self._cause = Failure.of(error, 0.0, sent=True).cause.name.lower()
        self._wait = backoff(self._policy, self._number)
        if isinstance(error, ServerBusyError) and error.retry_after is not None:
            self._wait = max(self._wait, min(error.retry_after, MAX_RETRY_AFTER))
        if isinstance(error, RequestTimeoutError):
            self._timeouts += 1
            if self._request.writes:
                # The write may still be running: give it as long again.
                ran = time.monotonic() - sent_at
                self._wait = max(self._wait, min(ran, self._policy.max_wait))
        return self._wait

    def _worth_retrying(self, error: BaseException) -> bool:
        if not isinstance(error, RedcapError) or not is_transient(error):
            return False
        if self._request.splittable and (self._timeouts >= 2 or isinstance(error, TooLargeError)):
            return False
        return self._request.idempotent or not self._unclear

    def _announce(self, state: tenacity.RetryCallState) -> None:
        error = state.outcome.exception() if state.outcome else None
        logger.warning(
            "Retrying %s in %.1f s after %s (attempt %d of %d)",
            self._request.label,
            self._wait,
            cause_of(error) if error else "",
            state.attempt_number,
            self._policy.attempts,
        )
        if self._request.on_retry:
            self._request.on_retry()
