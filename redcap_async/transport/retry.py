"""Sending again: the one loop that does it, and how long it waits."""

import random
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import anyio
import tenacity

from redcap_async.errors import InputError
from redcap_async.transport.request import Request
from redcap_async.transport.verdict import Cause, History, Verdict

T = TypeVar("T")
Work = TypeVar("Work")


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


@dataclass(frozen=True, repr=False)
class Resend(Generic[Work]):
    """What an attempt returns in place of a result, to have another made."""

    work: Work
    """What the next attempt is given. It holds the history, by which the attempts end."""
    wait: float


async def resending(attempt: Callable[[Work], Awaitable[T | Resend[Work]]], work: Work) -> T:
    """Make attempts until one returns a result or raises. Every resend goes through here."""
    outcome = await attempt(work)
    # Most first attempts succeed, and starting tenacity costs a tenth of a small merged call.
    if isinstance(outcome, Resend):
        async for step in tenacity.AsyncRetrying(
            retry=tenacity.retry_if_result(lambda result: isinstance(result, Resend)),
            wait=_wait_asked_for,
            sleep=anyio.sleep,
        ):
            if step.retry_state.attempt_number > 1 and isinstance(outcome, Resend):
                outcome = await attempt(outcome.work)
            step.retry_state.set_result(outcome)
    assert not isinstance(outcome, Resend)
    return outcome


def _wait_asked_for(state: tenacity.RetryCallState) -> float:
    assert state.outcome
    resend: Resend[object] = state.outcome.result()
    return resend.wait


def should_resend(request: Request, history: History, policy: RetryPolicy) -> bool:
    """Decide for a request that is no batch. Imports and exports have tables of their own."""
    cause = history.causes[-1]
    if not cause.may_pass or len(history.causes) >= policy.attempts:
        return False
    if request.splittable and (cause is Cause.EMPTY or history.causes.count(Cause.TIMEOUT) > 1):
        return False
    return request.idempotent or not history.may_have_acted


def backoff(policy: RetryPolicy, failures: int) -> float:
    """Return the seconds to wait after so many failures in a row."""
    ceiling = min(policy.max_wait, policy.initial_wait * 2.0 ** min(failures - 1, 64))
    return ceiling * random.uniform(0.5, 1)


def with_waits(
    verdict: Verdict, policy: RetryPolicy, *, failures: int, writes: bool, ran_for: float
) -> Verdict:
    """Add the backoff. An unclear write may still be running, so it is given as long again."""
    may_run_for = min(ran_for, policy.max_wait) if writes and verdict.may_have_acted else 0.0
    wait = max(backoff(policy, failures), verdict.wait, may_run_for)
    return replace(verdict, wait=wait, may_run_for=may_run_for)
