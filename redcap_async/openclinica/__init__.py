"""The OpenClinica 4 client and the shapes of its replies.

Clinical data comes out through `reading` and goes in through `imports`, and in both the `design`
decides. An import ends in `jobs`, whose `job_logs` the `account` compares with what was sent.
"""

from redcap_async.openclinica.events import StudyEvent
from redcap_async.openclinica.job_logs import JobLog
from redcap_async.openclinica.jobs import Job
from redcap_async.openclinica.participants import Participant
from redcap_async.openclinica.reading.study_read import ReadOptions
from redcap_async.openclinica.session import AsyncOpenClinica

__all__ = ["AsyncOpenClinica", "Job", "JobLog", "Participant", "ReadOptions", "StudyEvent"]
