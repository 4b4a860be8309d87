"""Study events."""

from datetime import date
from typing import Required

from typing_extensions import TypedDict

from redcap_async.arguments import name_of
from redcap_async.files.readers.source import RecordSource, Source
from redcap_async.openclinica.api import Call, Endpoints, json_body, place
from redcap_async.openclinica.bulk_csv import bulk_body
from redcap_async.openclinica.checks import checked, event_problems
from redcap_async.openclinica.jobs import Job, submit

_KEYS = {
    "participant_id": "subjectKey",
    "event": "studyEventOID",
    "repeat_key": "studyEventRepeatKey",
    "start_date": "startDate",
    "end_date": "endDate",
    "status": "eventStatus",
}
_HEADERS = {
    "participant_id": "ParticipantID",
    "event": "StudyEventOID",
    "repeat_key": "StudyEventRepeatKey",
    "start_date": "StartDate",
    "end_date": "EndDate",
    "status": "StudyEventStatus",
}


class StudyEvent(TypedDict, total=False):
    """One repeat of one participant's event. Here `subjectKey` is the Participant ID."""

    subjectKey: Required[str]
    studyEventOID: Required[str]
    studyEventRepeatKey: str
    startDate: str
    endDate: str | None
    eventStatus: str
    """In upper or lower case, depending on the server."""


class Events(Endpoints):
    """The methods that schedule and change visits."""

    async def create_event(
        self,
        study: str,
        site: str,
        participant_id: str,
        event: str,
        start_date: date | str,
        *,
        end_date: date | str | None = None,
    ) -> StudyEvent:
        """Schedule a visit, or its next repeat.

        Args:
            study: The study's OID.
            site: The site's OID.
            participant_id: The Participant ID.
            event: The event's OID.
            start_date: A date, or text like 2024-01-31 or 2024-01-31 14:30.
            end_date: The same, and not before the start.

        Returns:
            The event, with its repeat key.

        Raises:
            InputError: A date is malformed.
            OutcomeUnknownError: The reply was lost. Check the participant before you try again.
            RedcapError: The server refused, or no usable reply came.
        """
        given = (participant_id, event, None, start_date, end_date, None)
        return await self._event("POST", study, site, given)

    async def update_event(
        self,
        study: str,
        site: str,
        participant_id: str,
        event: str,
        repeat_key: int | str,
        *,
        start_date: date | str | None = None,
        end_date: date | str | None = None,
        status: str | None = None,
    ) -> StudyEvent:
        """Change a visit's dates or status. What you leave out stays as it is.

        Args:
            study: The study's OID.
            site: The site's OID.
            participant_id: The Participant ID.
            event: The event's OID.
            repeat_key: Which repeat of the event, from 1.
            start_date: A date, or text like 2024-01-31 or 2024-01-31 14:30.
            end_date: The same, and not before the start.
            status: "data entry started", "stopped", "skipped", "locked" or "completed".

        Returns:
            The event afterwards.

        Raises:
            InputError: A date or the status is malformed.
            RedcapError: The server refused, or no usable reply came.
        """
        key = name_of(repeat_key, "repeat_key")
        given = (participant_id, event, key, start_date, end_date, status)
        return await self._event("PUT", study, site, given)

    async def import_events(
        self,
        study: str,
        site: str,
        source: RecordSource,
        *,
        encoding: str | None = None,
        sheet: str | int | None = None,
    ) -> Job:
        """Create and update many visits, as a job.

        A row that has a repeat key updates that visit. A row with none creates one.

        Args:
            study: The study's OID.
            site: The site's OID.
            source: Rows, a file or a data frame. The columns are `participant_id`, `event`, and any
                of `repeat_key`, `start_date`, `end_date` and `status`. OpenClinica's own names work
                too.
            encoding: A text file's encoding, if it is not UTF-8 or UTF-16.
            sheet: A workbook's sheet, by name or by number from 0.

        Returns:
            The job. Its `wait` gives the log, which lists any rows that failed.

        Raises:
            InputError: A row breaks one of OpenClinica's limits. Nothing was submitted.
            OutcomeUnknownError: The reply was lost. Look in `list_jobs` before you submit it again.
            RedcapError: The server refused, or no usable reply came.
        """
        rows = Source(source, encoding=encoding, sheet=sheet)
        body = await bulk_body(rows, _HEADERS, event_problems)
        path = ["clinicaldata", *place(study, site), "events", "bulk"]
        return await submit(
            self._api, Call("bulk events", "POST", path, idempotent=False, body=body)
        )

    async def _event(
        self, method: str, study: str, site: str, given: tuple[object, ...]
    ) -> StudyEvent:
        values = checked(event_problems, **dict(zip(_KEYS, given, strict=True)))
        body = json_body({_KEYS[name]: value for name, value in values.items()})
        path = ["clinicaldata", *place(study, site), "events"]
        call = Call("event", method, path, idempotent=method == "PUT", body=body)
        event: StudyEvent = await self._api.object(call, "subjectKey")
        return event
