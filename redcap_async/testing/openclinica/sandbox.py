"""A stateful OpenClinica 4 for tests."""

import json
import secrets
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote
from xml.etree.ElementTree import tostring

from starlette.datastructures import UploadFile
from starlette.requests import Request

from redcap_async.openclinica import AsyncOpenClinica
from redcap_async.testing.faults import Faults
from redcap_async.testing.openclinica import bulk, clinical
from redcap_async.testing.openclinica.study import CodeError, Study
from redcap_async.testing.server import Answer, Server, Work

_TOKEN_PATH = "/user-service/api/oauth/token"
_API_PATH = "/OpenClinica/pages/auth/api/"


@dataclass(frozen=True, repr=False)
class _Call:
    method: str
    path: list[str]
    query: Mapping[str, str]
    headers: Mapping[str, str]
    json: dict[str, Any]
    files: dict[str, tuple[str, bytes]]

    def file(self, suffix: str, code: str) -> bytes:
        name, content = self.files.get("file", ("", b""))
        if not name.endswith(suffix):
            raise CodeError(code, 415)
        return content


class OpenClinicaSandbox(Server):
    """An OpenClinica site in memory, with one user who may do everything.

    It gives at most two tokens a minute, for its `username` and `password`. A request that it does
    not model gets status 501.

    Args:
        faults: How it misbehaves. You can set `faults` again at any time.
        token_seconds: How long a token lasts.
        job_seconds: How long a job takes.
    """

    def __init__(
        self,
        *,
        faults: Faults | None = None,
        token_seconds: float = 4 * 3600,
        job_seconds: float = 0.1,
    ) -> None:
        super().__init__(faults)
        self.username = "sandbox"
        self.password = secrets.token_urlsafe(16)
        self._token_seconds = token_seconds
        self._job_seconds = job_seconds
        self._tokens: dict[str, float] = {}
        self._logins: list[float] = []
        self._studies: dict[str, Study] = {}
        self._jobs: dict[str, tuple[float, bulk.Log]] = {}

    def add_study(
        self,
        oid: str,
        *,
        sites: Iterable[str],
        forms: Mapping[str, Iterable[str]],
        events: Iterable[str] = (),
        repeating_events: Iterable[str] = (),
        file_items: Iterable[str] = (),
        repeating_groups: Iterable[str] | None = None,
    ) -> None:
        """Add a study. Every name is an OID, and every event has every form.

        Args:
            oid: The study's own.
            sites: Its sites.
            forms: Each form's items.
            events: The events that do not repeat.
            repeating_events: The events that do.
            file_items: The items that hold files.
            repeating_groups: The groups that repeat. None means all.
        """
        repeats = dict.fromkeys(events, False) | dict.fromkeys(repeating_events, True)
        items = {form: list(own) for form, own in forms.items()}
        groups = None if repeating_groups is None else list(repeating_groups)
        study = Study(oid, list(sites), repeats, items, list(file_items), groups)
        with self._lock:
            self._studies |= dict.fromkeys([oid, *study.sites], study)

    def attachments(self, study: str) -> dict[str, bytes]:
        """Read the files that imports have stored.

        Args:
            study: The study's OID.

        Returns:
            Each file's content, by name.
        """
        with self._lock:
            return dict(self._studies[study].files)

    @contextmanager
    def serve(self, port: int = 0) -> Iterator[tuple[str, str]]:
        """Listen on loopback from a background thread, for the length of a `with` block.

        Args:
            port: 0 takes any free port.

        Yields:
            The server's URL, and the token URL.
        """
        with self._listen(port) as origin:
            yield f"{origin}/OpenClinica", origin + _TOKEN_PATH

    def connect(self, **options: Any) -> AsyncOpenClinica:
        """Make a session that reaches the sandbox with no socket and no rate limit.

        Args:
            **options: Keywords of `AsyncOpenClinica`.

        Returns:
            The session.
        """
        origin = f"https://{self._host}"
        login = {
            "username": self.username,
            "password": self.password,
            "token_url": origin + _TOKEN_PATH,
        }
        return AsyncOpenClinica(f"{origin}/OpenClinica", **self._client_options(login | options))

    async def _prepare(self, request: Request) -> Work:
        content, files = {}, {}
        if request.headers.get("content-type", "").startswith("application/json"):
            content = await request.json()
        else:
            async with request.form() as form:
                for name, part in form.items():
                    if isinstance(part, UploadFile):
                        files[name] = part.filename or "", await part.read()
        path = request.scope["raw_path"].decode()
        if path == _TOKEN_PATH:
            return lambda _: self._log_in(content)
        if not path.startswith(_API_PATH):
            return lambda _: Answer(b"<html><title>Page not found</title></html>", 404)
        segments = [unquote(segment) for segment in path.removeprefix(_API_PATH).split("/")]
        call = _Call(
            request.method, segments, request.query_params, request.headers, content, files
        )
        return lambda _: self._answer(call)

    def _log_in(self, given: Mapping[str, Any]) -> Answer:
        now = time.monotonic()
        self._logins = [at for at in self._logins if at > now - 60]
        if len(self._logins) >= 2:
            return Answer(b"Too Many Requests", 429)
        self._logins.append(now)
        if (given.get("username"), given.get("password")) != (self.username, self.password):
            return Answer(status=401)
        token = ".".join(secrets.token_urlsafe(18) for _ in range(3))
        self._tokens[token] = now + self._token_seconds
        return Answer(token.encode(), content_type="text/plain")

    def _answer(self, call: _Call) -> Answer:
        scheme, _, token = call.headers.get("authorization", "").partition(" ")
        if scheme.lower() != "bearer" or self._tokens.get(token, 0) <= time.monotonic():
            return Answer(status=401)
        try:
            match call.method, call.path:
                case _, ["clinicaldata", "studies", study, "sites", site, *rest]:
                    return self._at_site(call, study, site, rest)
                case _, ["clinicaldata", "studies", study, *rest]:
                    return self._at_site(call, study, None, rest)
                case "POST", ["clinicaldata", "import", "xml"] | ["clinicaldata", "import"]:
                    data = clinical.read_upload(call.file(".xml", "fileFormatNotSupported"))
                    archive = call.files.get("attachedFilesZip", ("", None))[1]
                    target = self._study(data.attrib["StudyOID"])
                    return self._job(
                        target, "XML_IMPORT", clinical.import_data(target, data, archive)
                    )
                case "GET", ["clinicaldata", oid, *chosen] if len(chosen) == 3:
                    return _clinical(call, self._study(oid), oid, chosen)
                case "GET", ["studies", oid, "jobs"]:
                    return self._jobs_of(self._study(oid))
                case "GET", ["jobs", job, "downloadFile"]:
                    return self._log(job, call)
        except CodeError as error:
            return Answer(f"errorCode.{error}".encode(), error.status, "text/plain")
        return _not_modelled()

    def _at_site(self, call: _Call, oid: str, site: str | None, rest: list[str]) -> Answer:
        register, where = call.query.get("register") == "y", site or oid
        try:
            study = self._study(oid)
            if site is not None and site not in study.sites:
                raise CodeError("siteNotExist")
            match call.method, rest, site:
                case "GET", ["participants"], _:
                    people = [_person(person.name, person.oid) for person in study.at(where)]
                    return _json({"studyParticipants": people, "siteOID": site})
                case "POST", ["participants"], _:
                    person = study.enrol(where, call.json, register=register)
                    status = {"participateStatus": "Created" * person.registered}
                    return _json(_person(person.name, person.oid) | status)
                case "POST", ["participants", "bulk"], str():
                    content = call.file(".csv", "notCSVfile")
                    return self._job(
                        study,
                        "BULK_ADD_PARTICIPANTS",
                        bulk.enrol_all(study, where, content, register=register),
                    )
                case "POST", ["participants", "extractParticipantsInfo"], str():
                    page, size = call.query.get("page_number", 1), call.query.get("page_size", 100)
                    codes = call.query.get("includeParticipateInfo") == "y"
                    return self._job(
                        study,
                        "ACCESS_CODE",
                        bulk.contacts(study, where, int(page), int(size), codes=codes),
                    )
                case "POST" | "PUT", ["events"], str():
                    return _json(study.schedule(where, call.json, update=call.method == "PUT"))
                case "POST", ["events", "bulk"], str():
                    return self._job(
                        study,
                        "SCHEDULE_EVENT",
                        bulk.schedule_all(study, where, call.file(".csv", "notCSVfile")),
                    )
        except CodeError as error:
            params = {"studyOid": oid, "siteOid": site}
            return _json({"message": f"errorCode.{error}", "params": params}, 400)
        return _not_modelled()

    def _study(self, oid: str) -> Study:
        if oid not in self._studies:
            raise CodeError("studyNotExist", 404)
        return self._studies[oid]

    def _jobs_of(self, study: Study) -> Answer:
        now, statuses = time.monotonic(), ("IN_PROGRESS", "COMPLETED")
        return _json(
            [
                {"uuid": job, "type": kind, "status": statuses[now >= self._jobs[job][0]]}
                for job, kind in study.jobs.items()
            ]
        )

    def _job(self, study: Study, kind: str, log: bulk.Log) -> Answer:
        job = str(uuid.uuid4())
        study.jobs[job] = kind
        self._jobs[job] = time.monotonic() + self._job_seconds, log
        return Answer(f"job uuid: {job}".encode(), content_type="text/plain")

    def _log(self, job: str, call: _Call) -> Answer:
        if job not in self._jobs:
            return Answer(b"error.invalidUuid", 404)
        ready, log = self._jobs[job]
        if time.monotonic() < ready:
            return Answer(b"error.jobInProgress")
        if "user-agent" not in call.headers:
            return Answer(b"error.noLogFileFound")
        text = "".join(",".join(line) + "\n" for line in log) + "\n"
        return Answer(text.encode(), content_type="application/force-download")


def _clinical(call: _Call, study: Study, oid: str, chosen: list[str]) -> Answer:
    root = clinical.export_data(study, oid, chosen, call.query)
    if "json" in call.headers.get("accept", ""):
        return _json(clinical.as_json(root))
    # The real server writes line breaks raw, even inside attributes.
    content = tostring(root, "us-ascii").replace(b"&#10;", b"\n")
    return Answer(content, content_type="application/xml", cells=len(root.findall(".//ItemData")))


def _person(name: str, oid: str) -> dict[str, str]:
    return {"subjectKey": name, "subjectOid": oid, "status": "Available"}


def _json(content: object, status: int = 200) -> Answer:
    return Answer(json.dumps(content).encode(), status, "application/json")


def _not_modelled() -> Answer:
    return Answer(b"The sandbox does not model this request.", 501, "text/plain")
