"""The work of jobs that take or give CSV. Each returns its log's lines."""

import hashlib
from collections.abc import Iterator

from redcap_async.testing.openclinica.study import CodeError, Study

Log = list[list[str]]

_KEYS = {
    "participantid": "subjectKey",
    "firstname": "firstName",
    "lastname": "lastName",
    "emailaddress": "emailAddress",
    "mobilenumber": "phoneNumber",
    "studyeventoid": "studyEventOID",
    "studyeventrepeatkey": "studyEventRepeatKey",
    "startdate": "startDate",
    "enddate": "endDate",
    "studyeventstatus": "eventStatus",
}
_CONTACT = ("firstName", "lastName", "emailAddress", "phoneNumber", "identifier")


def enrol_all(study: Study, site: str, content: bytes, *, register: bool) -> Log:
    log = [
        ["Row", "ParticipantID", "Participant OID", "Participate Status", "Status", "Message", ""]
    ]
    for number, row in enumerate(_rows(content), 1):
        try:
            person = study.enrol(site, row, register=register)
            outcome = [person.oid, "Created" * person.registered, "Available", "Success"]
        except CodeError as error:
            outcome = ["", "", "Failed", f"errorCode.{error}"]
        log.append([str(number), row.get("subjectKey", ""), *outcome, ""])
    return log


def schedule_all(study: Study, site: str, content: bytes) -> Log:
    log = [["Row #", "ParticipantID", "StudyEventOID", "StudyEventRepeatKey", "Status", "Message"]]
    for number, row in enumerate(_rows(content), 1):
        repeat = row.get("studyEventRepeatKey", "")
        try:
            event = study.schedule(site, row, update=bool(repeat))
            outcome = [event["studyEventRepeatKey"], "Updated" if repeat else "Created", ""]
        except CodeError as error:
            outcome = [repeat, "Failed", f"errorCode.{error}"]
        log.append([str(number), row.get("subjectKey", ""), row.get("studyEventOID", ""), *outcome])
    return log


def contacts(study: Study, site: str, page: int, size: int, *, codes: bool) -> Log:
    names = ["ParticipantId", "First Name", "Last Name", "Email", "Mobile", "Identifier"]
    log = [names + ["Access Code"] * codes + ["Participate Status"]]
    for person in study.at(site)[(page - 1) * size : page * size]:
        code = hashlib.sha256(person.oid.encode()).hexdigest()[:9] * person.registered
        cells = [person.contact.get(key, "") for key in _CONTACT]
        log.append([person.name, *cells, *[code] * codes, "Created" * person.registered])
    return log


def _rows(content: bytes) -> Iterator[dict[str, str]]:
    """As the server reads it: no quotes, and nothing after a short row."""
    header, *lines = (
        line.split(",") for line in content.decode(errors="replace").splitlines() or [""]
    )
    for cells in lines:
        if len(cells) < len(header):
            return
        yield {
            _KEYS.get(n.lower(), n): cell for n, cell in zip(header, cells, strict=False) if cell
        }
