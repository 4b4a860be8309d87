"""The OpenClinica 4 client and the shapes of its replies."""

from redcap_async.openclinica.clinical import ReadOptions
from redcap_async.openclinica.events import StudyEvent
from redcap_async.openclinica.jobs import Job, JobLog
from redcap_async.openclinica.participants import Participant
from redcap_async.openclinica.session import AsyncOpenClinica

__all__ = ["AsyncOpenClinica", "Job", "JobLog", "Participant", "ReadOptions", "StudyEvent"]
