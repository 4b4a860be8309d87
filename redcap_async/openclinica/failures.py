"""What an OpenClinica reply means. Status 200 can be a failure."""

import json
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from redcap_async.errors import AuthenticationError, OpenClinicaError
from redcap_async.transport.judging import brief, decode, is_page, judge_http
from redcap_async.transport.verdict import Cause, Verdict

_CODE = re.compile(r'"?error(?:Code)?\.(\w+)\.?(.*)', re.IGNORECASE | re.DOTALL)
# The documentation and the server spell several codes differently, so each has both.
_EXPLANATIONS = {
    "studyNotExist studyOIDNotFound": "No study has that OID. Check it, with its (TEST) or (PROD).",
    "siteNotExist invalidSiteIdentifier": "No site has that OID. Check it.",
    "studyNotAvailable studyOIDNotAvailable": "The study is not Available. Have that changed.",
    "siteNotAvailable": "The site is not Available. Have that changed.",
    "studyOidMissing missingStudyOID": "The file names no StudyOID. Pass study=.",
    "noRoleSetUp": "This user has no role in that study or site. Ask for one.",
    "noSufficientPrivileges": "This user's role does not allow it, or the job is another user's.",
    "fileFormatNotSupported notSupportedFileFormat notCSVfile": "The file's type is not accepted.",
    "invalidXMLFile": "The file is not valid ODM. Check its structure.",
    "missingItemFile": "An item names a file that the ZIP lacks. Add it.",
    "invalidUuid": "No such job is in this user's active study. Check the id and the study.",
    "noLogFileFound": "It has no log, as after a crash, which saves nothing. See list_jobs.",
    "participateNotEnabled participateInActive": "Participate is off, so leave out register.",
    "participantsEnrollmentCapReached": "The study is full. Have its enrolment cap raised.",
    "participantNotFound": "That site has no such participant. Add them first.",
    "invalidStudyEventOID": "The study has no event with that OID. Check it.",
    "commonEventCannotBeScheduled commonEventsCannotBeScheduled": "Only visits can be scheduled.",
    "eventAlreadyExists": "The event does not repeat and is already scheduled. Update it instead.",
    "studyEventRepeatNotFound": "The participant has no such repeat of that event. Create it.",
    "eventStatusTransitionNotAllowed": "The event cannot go from its present status to that one.",
    "eventStatusTransitionNotAvailable": "The event's forms are not ready for that status.",
}
_BY_CODE = {code.lower(): text for codes, text in _EXPLANATIONS.items() for code in codes.split()}


def judge(status: int, headers: Mapping[str, str], body: bytes) -> Verdict | None:
    text = decode(body)
    if status == 401:
        refusal = AuthenticationError(
            "OpenClinica did not accept the token. Give a new one, or a username and password.",
            status=status,
        )
        return Verdict(refusal, Cause.FATAL, may_have_acted=False)
    message, params = _unwrapped(text)
    if match := _CODE.match(message):
        code, detail = match[1], brief(match[2].strip('" \r\n'))
        words = re.sub(r"(?<=[a-z])(?=[A-Z0-9])", " ", code).capitalize()
        explanation = _BY_CODE.get(code.lower(), f"{words}. Correct that and try again.")
        error = OpenClinicaError(
            f"{explanation} ({code}{f': {detail}' if detail else ''})",
            status=status,
            code=code,
            params=params | ({"detail": detail} if detail else {}),
        )
        return Verdict(error, Cause.FATAL, may_have_acted=status >= 500)
    if 200 <= status < 300 and not is_page(text):
        return None
    general = judge_http(status, headers, text)
    if general and (status in (408, 413, 429, 503, 504) or 300 <= status < 400):
        return general
    error = OpenClinicaError(
        f"OpenClinica answered HTTP {status} with no error code ({brief(text) or 'no text'}). "
        "Check the OIDs, and that the URL ends in /OpenClinica.",
        status=status,
        code="webPage" if is_page(text) else "httpError",
        params=params,
    )
    if general:
        return replace(general, error=error)
    return Verdict(error, Cause.FATAL, may_have_acted=False)


def is_code(error: OpenClinicaError, code: str) -> bool:
    return error.code.lower() == code.lower()


def _unwrapped(text: str) -> tuple[str, dict[str, str | None]]:
    """The message and parameters of either JSON shape, or else the text itself."""
    try:
        content: Any = json.loads(text) if text.startswith("{") else {}
    except (ValueError, RecursionError):
        content = {}
    message, params = content.get("message") or text, content.get("params") or {}
    if isinstance(params, list):
        params = dict(str(item).partition(" ")[::2] for item in params)
    message = "\n".join(map(str, message)) if isinstance(message, list) else str(message)
    return message, params if isinstance(params, dict) else {}
