"""Study events."""

from datetime import date
from typing import TypedDict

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
    subjectKey: str
    studyEventOID: str
    studyEventRepeatKey: str
    startDate: str
    endDate: str | None
    eventStatus: str
    """In upper or lower case, depending on the server."""


class Events(Endpoints):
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
        """Schedule a visit, or its next repeat."""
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
        """Change what is given, and leave the rest."""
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
        """Update the rows that have a repeat key, and create the others.

        Columns are `update_event`'s keywords, or OpenClinica's own.
        """
        rows = Source(source, encoding=encoding, sheet=sheet)
        body = await bulk_body(rows, _HEADERS, event_problems)
        path = [*place(study, site), "events", "bulk"]
        return await submit(
            self._api, Call("bulk events", "POST", path, idempotent=False, body=body)
        )

    async def _event(
        self, method: str, study: str, site: str, given: tuple[object, ...]
    ) -> StudyEvent:
        values = checked(event_problems, **dict(zip(_KEYS, given, strict=True)))
        body = json_body({_KEYS[name]: value for name, value in values.items()})
        path = [*place(study, site), "events"]
        call = Call("event", method, path, idempotent=method == "PUT", body=body)
        event: StudyEvent = await self._api.object(call, "subjectKey")
        return event
