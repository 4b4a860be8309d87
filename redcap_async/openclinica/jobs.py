"""Background jobs and their logs."""

import re
import time
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import anyio

from redcap_async.errors import BadReplyError, JobIncompleteError, OpenClinicaError
from redcap_async.openclinica.api import Api, Call, place
from redcap_async.openclinica.failures import is_code
from redcap_async.transport.reply import Reply
from redcap_async.transport.retry import backoff
from redcap_async.transport.tasks import in_thread

# A new job can be unknown for a moment to the node that a load balancer picks.
_UNKNOWN_POLLS = 4
_SHORTEST_POLL, _LONGEST_POLL = 0.05, 30.0
UNPARSED = "Unparsed"


@dataclass(frozen=True, repr=False)
class JobLog:
    rows: list[dict[str, str]]
    """By the log's own column names. A line that a comma has shifted is also under "Unparsed"."""

    @property
    def failed(self) -> list[dict[str, str]]:
        """The rows that were not saved. The others were: a job does not stop at a bad row."""
        return [row for row in self.rows if _has_failed(row)]

    def __repr__(self) -> str:
        return f"<JobLog rows={len(self.rows)} failed={len(self.failed)}>"


class Job:
    """One job, or the several of a split import. `session.job(job.id)` picks it up anywhere."""

    def __init__(self, _api: Api, _id: str) -> None:
        self._api = _api
        self.id = _id

    async def wait(self, *, timeout: float | None = 3600.0) -> JobLog:
        """Wait until the job ends.

        Args:
            timeout: The most seconds to wait. None has no limit.

        Returns:
            The job's log. Look at its `failed`, since a job does not stop at a bad row.

        Raises:
            JobIncompleteError: The time is up, and the job goes on. Do not submit it again.
            RedcapError: The server refused, or no usable reply came.
        """
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        rows = []
        for part in self.id.split(","):
            rows += await self._poll(part, deadline)
        return JobLog(rows)

    async def _poll(self, part: str, deadline: float) -> list[dict[str, str]]:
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
                    f"The job has not finished yet. Do not submit it again: wait longer, with "
                    f"job({self.id!r}).wait().",
                    job_id=self.id,
                )
            polls += 1
            wait = max(backoff(self._api.channel.retry, polls), _SHORTEST_POLL * polls)
            await anyio.sleep(min(wait, _LONGEST_POLL, left))

    def __repr__(self) -> str:
        return f"<Job {self.id}>"


async def submit(api: Api, call: Call) -> Job:
    async def read(reply: Reply) -> str:
        if match := re.fullmatch(r'"?job uuid:\s*([\w-]+)"?', await reply.text(), re.IGNORECASE):
            return match[1]
        raise BadReplyError("The server's reply has no job id.")

    return Job(api, await api.send(call, read))


async def jobs_of(api: Api, study: str, site: str | None) -> list[dict[str, Any]]:
    async def read(reply: Reply) -> list[dict[str, Any]]:
        jobs = await reply.json()
        if not isinstance(jobs, list) or not all(isinstance(job, dict) for job in jobs):
            raise BadReplyError("The server's reply is not a list of jobs.")
        return jobs

    path = [*place(study, site), "jobs"]
    return await api.send(Call("jobs", "GET", path, True, accept="application/json"), read)


async def _read_log(reply: Reply) -> list[dict[str, str]]:
    return await in_thread(parse_log, await reply.text())


def parse_log(text: str) -> list[dict[str, str]]:
    """The server never quotes a cell, so a CSV reader would be wrong about quotes."""
    first, *lines = re.split(r"\r?\n", text)
    names = [name.strip() for name in first.rstrip(", ").split(",")]
    if not any(name.lower() == "participantid" for name in names):
        raise BadReplyError("The server's reply is not a job's log.")
    rows = []
    for line in filter(str.strip, lines):
        cells = [cell.strip() for cell in line.split(",")]
        if first.rstrip().endswith(",") and not cells[-1]:
            cells.pop()
        if len(cells) == len(names):
            rows.append(dict(zip(names, cells, strict=True)))
        elif len(cells) == 2 and names[-1] != "Message":  # all that a study-level user is shown
            rows.append(dict.fromkeys(names, "") | {names[0]: cells[0], names[-1]: cells[1]})
        elif names[-1] == "Message":
            cells[len(names) - 1 :] = [", ".join(cells[len(names) - 1 :])]
            rows.append(dict(zip_longest(names, cells, fillvalue="")) | {UNPARSED: line})
        else:  # no guessing whose email or access code is whose
            rows.append(dict.fromkeys(names, "") | {names[0]: cells[0], UNPARSED: line})
    return rows


def _has_failed(row: dict[str, str]) -> bool:
    shifted = re.search(r"(?:^|,)\s*Failed\s*(?:,|$)", row.get(UNPARSED, ""))
    return row.get("Status", "").lower() == "failed" or bool(shifted)
