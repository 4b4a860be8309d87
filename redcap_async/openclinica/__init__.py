"""The OpenClinica 4 client and the shapes of its replies.

A read goes `clinical` -> `api` -> items, or `study_tables`. An import goes `importing` ->
`import_form` -> `documents` -> one of the `jobs`.
"""

from redcap_async.openclinica.events import StudyEvent
from redcap_async.openclinica.jobs import Job, JobLog
from redcap_async.openclinica.participants import Participant
from redcap_async.openclinica.reading.study_read import ReadOptions
from redcap_async.openclinica.session import AsyncOpenClinica

__all__ = ["AsyncOpenClinica", "Job", "JobLog", "Participant", "ReadOptions", "StudyEvent"]
