"""Background jobs. The work is done at once, and only its log is held back."""

import uuid
from collections.abc import Callable
from typing import NamedTuple

from redcap_async.testing.openclinica.bulk import Log
from redcap_async.testing.openclinica.study import Study
from redcap_async.testing.server import Answer


class _Job(NamedTuple):
    """One job. It has no log if it crashed."""

    study: Study
    where: str
    kind: str
    ends_at: float
    log: Log | None


class Jobs:
    """Owns every job that was submitted. One that crashes does none of its work."""

    def __init__(self, seconds: float, now: Callable[[], float]) -> None:
        self._seconds = seconds
        self._now = now
        self._jobs: dict[str, _Job] = {}
        self._crashing: set[int] = set()

    def crash(self, after: int) -> None:
        self._crashing.add(len(self._jobs) + after)

    def start(self, study: Study, where: str, kind: str, work: Callable[[], Log]) -> Answer:
        log = None if len(self._jobs) in self._crashing else work()
        job_id = str(uuid.uuid4())
        self._jobs[job_id] = _Job(study, where, kind, self._now() + self._seconds, log)
        return Answer(f"job uuid: {job_id}".encode(), content_type="text/plain")

    def at(self, study: Study, where: str) -> list[dict[str, str]]:
        return [
            {"uuid": job_id, "type": job.kind, "status": self._status(job)}
            for job_id, job in self._jobs.items()
            if job.study is study and where in (study.oid, job.where)
        ]

    def log(self, job_id: str, *, has_user_agent: bool) -> Answer:
        if not (job := self._jobs.get(job_id)):
            return Answer(b"error.invalidUuid", 404)
        if self._now() < job.ends_at:
            return Answer(b"error.jobInProgress")
        if job.log is None or not has_user_agent:
            return Answer(b"error.noLogFileFound")
        text = "".join(",".join(line) + "\n" for line in job.log) + "\n"
        return Answer(text.encode(), content_type="application/force-download")

    def _status(self, job: _Job) -> str:
        if self._now() < job.ends_at:
            return "IN_PROGRESS"
        return "FAILED" if job.log is None else "COMPLETED"
