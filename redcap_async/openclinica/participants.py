"""Participants and their contact information."""

from itertools import count
from typing import Required

from typing_extensions import TypedDict

from redcap_async.errors import warn
from redcap_async.files.readers.source import RecordSource, Source
from redcap_async.openclinica.api import Api, Call, Endpoints, json_body, place
from redcap_async.openclinica.bulk_csv import bulk_body
from redcap_async.openclinica.checks import checked, participant_problems
from redcap_async.openclinica.job_logs import UNPARSED
from redcap_async.openclinica.jobs import Job, submit

_KEYS = {
    "participant_id": "subjectKey",
    "first_name": "firstName",
    "last_name": "lastName",
    "email": "emailAddress",
    "phone": "phoneNumber",
    "identifier": "identifier",
}
_HEADERS = {
    "participant_id": "ParticipantID",
    "first_name": "FirstName",
    "last_name": "LastName",
    "email": "EmailAddress",
    "phone": "MobileNumber",
    "identifier": "identifier",
}
_PAGE_SIZE = 100


class Participant(TypedDict, total=False):
    """Here `subjectKey` is the Participant ID. In ODM, `SubjectKey` is the OID."""

    subjectKey: Required[str]
    subjectOid: Required[str]
    status: str
    participateStatus: str | None
    createdBy: str | None
    createdAt: str | None
    lastModified: str | None
    lastModifiedBy: str | None


class Participants(Endpoints):
    """The methods that add and list participants."""

    async def add_participant(
        self,
        study: str,
        site: str | None,
        participant_id: str,
        *,
        first_name: str | None = None,
        last_name: str | None = None,
        email: str | None = None,
        phone: str | None = None,
        identifier: str | None = None,
        register: bool = False,
    ) -> Participant:
        """Add a participant, or update the one that has this ID.

        Args:
            study: The study's OID.
            site: The site's OID. None adds them at study level.
            participant_id: At most 30 characters, with no < or >.
            first_name: At most 35 characters.
            last_name: At most 35 characters.
            email: An email address.
            phone: A mobile number like +1 6175550100.
            identifier: A second id, of at most 35 characters.
            register: Also register for OpenClinica Participate.

        Returns:
            The participant, with the OID in `subjectOid`.

        Raises:
            InputError: A value breaks one of those limits.
            RedcapError: The server refused, or no usable reply came.

        Example:
            ```python
            person = await oc.add_participant(study, site, "N-001", email="n1@example.org")
            ```
        """
        values = checked(
            participant_problems,
            participant_id=participant_id,
            first_name=first_name,
            last_name=last_name,
            email=email,
            phone=phone,
            identifier=identifier,
        )
        call = Call(
            "participant",
            "POST",
            ["clinicaldata", *place(study, site), "participants"],
            idempotent=True,
            query={"register": bool(register)},
            body=json_body({_KEYS[name]: value for name, value in values.items()}),
        )
        participant: Participant = await self._api.object(call, "subjectKey")
        return participant

    async def add_participants(
        self,
        study: str,
        site: str,
        source: RecordSource,
        *,
        register: bool = False,
        encoding: str | None = None,
        sheet: str | int | None = None,
    ) -> Job:
        """Add or update many participants, as a job.

        Args:
            study: The study's OID.
            site: The site's OID.
            source: Rows, a file or a data frame. The columns are `participant_id`, and any of
                `first_name`, `last_name`, `email`, `phone` and `identifier`. OpenClinica's own
                names work too.
            register: Also register for OpenClinica Participate.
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
        call = Call(
            "bulk participants",
            "POST",
            ["clinicaldata", *place(study, site), "participants", "bulk"],
            idempotent=False,
            query={"register": bool(register)},
            body=await bulk_body(rows, _HEADERS, participant_problems),
        )
        return await submit(self._api, call)

    async def list_participants(self, study: str, site: str | None = None) -> list[Participant]:
        """List the participants of a study or a site.

        Args:
            study: The study's OID.
            site: Only the site with this OID.

        Returns:
            Each one's Participant ID, OID and status.

        Raises:
            RedcapError: The server refused, or no usable reply came.
        """
        return await participants_of(self._api, study, site)

    async def export_contacts(
        self, study: str, site: str, *, access_codes: bool = False, timeout: float | None = 3600.0
    ) -> list[dict[str, str]]:
        """Fetch the contact information of a site's participants.

        Args:
            study: The study's OID.
            site: The site's OID.
            access_codes: Add their access codes for OpenClinica Participate.
            timeout: The most seconds to wait for each page, which is a job. None has no limit.

        Returns:
            A row for each participant, under the server's column names.

        Raises:
            JobIncompleteError: A page took longer than `timeout`.
            RedcapError: The server refused, or no usable reply came.
        """
        contacts: dict[str, dict[str, str]] = {}
        for page in count(1):
            # The documentation and the source name this flag differently.
            flags = dict.fromkeys(("register", "includeParticipateInfo"), bool(access_codes))
            call = Call(
                "contacts",
                "POST",
                ["clinicaldata", *place(study, site), "participants", "extractParticipantsInfo"],
                idempotent=True,  # a second job would only read again
                query={**flags, "page_number": page, "page_size": _PAGE_SIZE},
            )
            rows = (await (await submit(self._api, call)).wait(timeout=timeout)).rows
            known = len(contacts)
            contacts |= {next(iter(row.values())): row for row in rows}
            # A server that does not page sends everyone at once, and again for page 2.
            if len(rows) != _PAGE_SIZE or len(contacts) == known:
                break
        if any(UNPARSED in row for row in contacts.values()):
            warn(
                f"Some contacts hold a comma, so their cells are left together under {UNPARSED!r}."
            )
        return list(contacts.values())


async def participants_of(api: Api, study: str, site: str | None) -> list[Participant]:
    path = ["clinicaldata", *place(study, site), "participants"]
    reply = await api.object(Call("participants", "GET", path, True), "studyParticipants")
    return reply["studyParticipants"] or []
