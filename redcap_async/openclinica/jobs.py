"""Background jobs: submitting one, and following it to its end."""

import re
import time
from collections import deque
from collections.abc import Mapping
from typing import Any

import anyio

from redcap_async.bulk.scheduler import in_order
from redcap_async.errors import (
    BadReplyError,
    JobIncompleteError,
    OpenClinicaError,
    RedcapError,
    reworded,
    some,
    warn,
)
from redcap_async.openclinica.account import Sent, missing_from
from redcap_async.openclinica.api import Api, Call, place
from redcap_async.openclinica.failures import is_code
from redcap_async.openclinica.job_logs import JobLog, Tally, columns_of, log_of
from redcap_async.transport.reply import Reply
from redcap_async.transport.retry import backoff
from redcap_async.transport.tasks import in_thread

# A new job can be unknown for a moment to the node that a load balancer picks.
_UNKNOWN_POLLS = 4
_SHORTEST_POLL, _LONGEST_POLL = 0.05, 30.0


class Job:
    """One job, or the several of a split import. `session.job(job.id)` picks it up anywhere."""

    def __init__(self, _api: Api, _id: str, _sent: Mapping[str, Sent] | None = None) -> None:
        self._api = _api
        self._sent = _sent or {}
        self.id = _id

    async def wait(self, *, timeout: float | None = 3600.0) -> JobLog:
        """Wait until every part of the job ends, and compare its log with what was sent.

        If one part fails, the others are still waited for. The error names the part, and its `log`
        has the logs of the others.

        Args:
            timeout: The most seconds to wait. None has no limit.

        Returns:
            The job's log. Look at its `failed` and `missing`, since a job does not stop at a bad
            row.

        Raises:
            JobIncompleteError: The time is up, and the job goes on. Do not submit it again.
            OpenClinicaError: A part crashed. Its items are in the `missing` of the error's `log`.
            RedcapError: The server refused, or no usable reply came.
        """
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        parts, tally = self.id.split(","), Tally()
        problems: dict[str, RedcapError] = {}

        async def follow(part: str, _: anyio.Event) -> tuple[str, str | RedcapError]:
            try:
                return part, await self._poll(part, deadline)
            except RedcapError as error:
                return part, error

        async with in_order(parts, follow, ahead=self._api.channel.slots.limit) as ended:
            async for part, result in ended:
                if isinstance(result, RedcapError):
                    problems[part] = result
                await in_thread(self._enter, tally, part, result)
        if problems:
            raise _incomplete(problems, len(parts), log_of(tally))
        if tally.missing:
            names = list(dict.fromkeys(item.item for item in tally.missing))
            warn(
                f"The log does not mention {len(tally.missing):,} value(s) that were sent, of "
                f"{some(names)}. They may not be saved. The log's `missing` lists them."
            )
        return log_of(tally)

    def _enter(self, tally: Tally, part: str, result: str | RedcapError) -> None:
        """A part whose log could not be fetched is unknown, so its items are not called missing."""
        if isinstance(result, RedcapError) and not _has_crashed(result):
            return
        rows = tally.add(result) if isinstance(result, str) else iter(())
        if part in self._sent:
            tally.missing += missing_from(rows, self._sent[part])
        deque(rows, maxlen=0)

    async def _poll(self, part: str, deadline: float) -> str:
        call = Call("job log", "GET", ["jobs", part, "downloadFile"], idempotent=True)
        polls = unknown = 0
        while True:
            try:
                return await self._api.send(call, _read_log)
            except OpenClinicaError as error:
                unknown += is_code(error, "invalidUuid")
                tolerated = is_code(error, "invalidUuid") and unknown <= _UNKNOWN_POLLS
                if not tolerated and not is_code(error, "jobInProgress"):
                    raise
            if (left := deadline - time.monotonic()) <= 0:
                raise JobIncompleteError(
                    "The job has not finished yet. Do not submit it again. Call wait() again, or "
                    f"job({self.id!r}).wait() in another process.",
                    job_id=self.id,
                )
            polls += 1
            wait = max(backoff(self._api.channel.retry, polls), _SHORTEST_POLL * polls)
            await anyio.sleep(min(wait, _LONGEST_POLL, left))

    def __repr__(self) -> str:
        return f"<Job {self.id}>"


def _has_crashed(error: RedcapError) -> bool:
    return isinstance(error, OpenClinicaError) and is_code(error, "noLogFileFound")


def _incomplete(problems: Mapping[str, RedcapError], parts: int, log: JobLog) -> RedcapError:
    """Name every part that has no log. While any goes on, the error is the one to wait again on."""
    first = min(problems.values(), key=lambda error: not isinstance(error, JobIncompleteError))
    by_reason: dict[str, list[str]] = {}
    for part, error in problems.items():
        by_reason.setdefault(str(error), []).append(part)
    said = [f"Job {some(own)}: {reason}" for reason, own in by_reason.items()]
    if log.missing:
        names = list(dict.fromkeys(item.participant_id or item.subject for item in log.missing))
        said.append(f"No log mentions {len(log.missing):,} value(s), of {some(names)}.")
    if others := parts - len(problems):
        said.append(f"The other {others:,} ended, with {len(log.failed):,} failed row(s).")
    return reworded(first, " ".join(said), log=log)


async def submit(api: Api, call: Call) -> Job:
    return Job(api, await api.send(call, read_job_id))


async def read_job_id(reply: Reply) -> str:
    if match := re.fullmatch(r'"?job uuid:\s*([\w-]+)"?', await reply.text(), re.IGNORECASE):
        return match[1]
    raise BadReplyError("The server's reply has no job id.")


async def jobs_of(api: Api, study: str, site: str | None) -> list[dict[str, Any]]:
    async def read(reply: Reply) -> list[dict[str, Any]]:
        jobs = await reply.json()
        if not isinstance(jobs, list) or not all(isinstance(job, dict) for job in jobs):
            raise BadReplyError("The server's reply is not a list of jobs.")
        return jobs

    path = [*place(study, site), "jobs"]
    return await api.send(Call("jobs", "GET", path, True, accept="application/json"), read)


async def _read_log(reply: Reply) -> str:
    columns_of(text := await reply.text())  # What is no log fails here, where it can be retried.
    return text
