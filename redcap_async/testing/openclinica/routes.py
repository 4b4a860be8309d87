"""The API's addresses, and the answer at each."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any
from xml.etree.ElementTree import tostring

from redcap_async.testing.openclinica import bulk, exports, imports
from redcap_async.testing.openclinica.jobs import Jobs
from redcap_async.testing.openclinica.study import CodeError, Study
from redcap_async.testing.server import Answer


@dataclass(frozen=True, repr=False)
class Call:
    """One request to the API, read whole."""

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


class Routes:
    """Owns the studies and their jobs. It sees only calls whose token was accepted."""

    def __init__(self, jobs: Jobs) -> None:
        self.jobs = jobs
        self.studies: dict[str, Study] = {}
        """Each by its own OID, and by that of each of its sites."""
        self.role: str | None = None
        """The one site at which the user has a role. None means the whole of every study."""

    def answer(self, call: Call, max_cells: int | None) -> Answer:
        try:
            match call.method, call.path:
                case _, ["clinicaldata", "studies", study, "sites", site, *rest]:
                    return self._at_site(call, study, site, rest)
                case _, ["clinicaldata", "studies", study, *rest]:
                    return self._at_site(call, study, None, rest)
                case "POST", ["clinicaldata", "import", "xml"] | ["clinicaldata", "import"]:
                    return self._import(call)
                case "GET", ["clinicaldata", oid, *chosen] if len(chosen) == 3:
                    return self._read(call, oid, chosen, max_cells)
                case "GET", ["studies", study, "jobs"]:
                    return self._list_jobs(study, study)
                case "GET", ["studies", study, "sites", site, "jobs"]:
                    return self._list_jobs(study, site)
                case "GET", ["jobs", job, "downloadFile"]:
                    return self.jobs.log(job, has_user_agent="user-agent" in call.headers)
        except CodeError as error:
            return Answer(f"errorCode.{error}".encode(), error.status, "text/plain")
        return _not_modelled()

    def _at_site(self, call: Call, oid: str, site: str | None, rest: list[str]) -> Answer:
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
                    work = partial(bulk.enrol_all, study, where, content, register=register)
                    return self.jobs.start(study, where, "BULK_ADD_PARTICIPANTS", work)
                case "POST", ["participants", "extractParticipantsInfo"], str():
                    page, size = call.query.get("page_number", 1), call.query.get("page_size", 100)
                    codes = call.query.get("includeParticipateInfo") == "y"
                    work = partial(bulk.contacts, study, where, int(page), int(size), codes=codes)
                    return self.jobs.start(study, where, "ACCESS_CODE", work)
                case "POST" | "PUT", ["events"], str():
                    return _json(study.schedule(where, call.json, update=call.method == "PUT"))
                case "POST", ["events", "bulk"], str():
                    work = partial(bulk.schedule_all, study, where, call.file(".csv", "notCSVfile"))
                    return self.jobs.start(study, where, "SCHEDULE_EVENT", work)
        except CodeError as error:
            params = {"studyOid": oid, "siteOid": site}
            return _json({"message": f"errorCode.{error}", "params": params}, 400)
        return _not_modelled()

    def _study(self, oid: str) -> Study:
        if oid not in self.studies:
            raise CodeError("studyNotExist", 404)
        return self.studies[oid]

    def _import(self, call: Call) -> Answer:
        data = imports.read_upload(call.file(".xml", "fileFormatNotSupported"))
        archive = call.files.get("attachedFilesZip", ("", None))[1]
        study = self._study(where := data.attrib["StudyOID"])
        work = partial(imports.import_data, study, data, archive)
        return self.jobs.start(study, where, "XML_IMPORT", work)

    def _read(self, call: Call, oid: str, chosen: list[str], max_cells: int | None) -> Answer:
        has_role = self.role in (None, oid)
        root = exports.export_data(self._study(oid), oid, chosen, call.query, has_role=has_role)
        cells = len(root.findall(".//ItemData"))
        if max_cells is not None and cells > max_cells:
            return page("Gateway Time-out", 504)
        if "json" in call.headers.get("accept", ""):
            return _json(exports.as_json(root))
        # The real server writes line breaks raw, even inside attributes.
        content = tostring(root, "us-ascii").replace(b"&#10;", b"\n")
        return Answer(content, content_type="application/xml", cells=cells)

    def _list_jobs(self, study: str, where: str) -> Answer:
        if self.role not in (None, where):
            return page("An error has occurred", 500)
        return _json(self.jobs.at(self._study(study), where))


def _person(name: str, oid: str) -> dict[str, str]:
    return {"subjectKey": name, "subjectOid": oid, "status": "Available"}


def _json(content: object, status: int = 200) -> Answer:
    return Answer(json.dumps(content).encode(), status, "application/json")


def page(title: str, status: int) -> Answer:
    return Answer(f"<html><title>{title}</title></html>".encode(), status)


def _not_modelled() -> Answer:
    return Answer(b"The sandbox does not model this request.", 501, "text/plain")
