"""The import of clinical data. Bad rows are logged, and the rest are saved."""

import io
import zipfile
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from xml.etree.ElementTree import Element, ParseError

from defusedxml.common import DefusedXmlException
from defusedxml.ElementTree import fromstring

from redcap_async.testing.openclinica.bulk import Log
from redcap_async.testing.openclinica.study import CodeError, Person, Place, Study, Visit, is_date

EXTENSION = "http://www.openclinica.org/ns/odm_ext_v130/v3.1"
_FORM_STATUSES = ("initial data entry", "complete")
_HEADER = (
    "SubjectKey,ParticipantID,StudyEventOID,StudyEventRepeatKey,FormOID,ItemGroupOID,"
    "ItemGroupRepeatKey,ItemOID,Type,Status,Timestamp,Message"
)


def read_upload(content: bytes) -> Element:
    """As the server does: in a default charset, with lines joined, and one ClinicalData only."""
    try:
        root = fromstring("".join(line.decode("latin-1") for line in content.splitlines()))
    except (ParseError, DefusedXmlException):
        raise CodeError("invalidXMLFile", 415) from None
    if (data := root.find("{*}ClinicalData")) is None or not data.get("StudyOID"):
        raise CodeError("studyOidMissing", 404)
    return data


def import_data(study: Study, data: Element, archive: bytes | None) -> Log:
    files = {}
    if archive:
        with zipfile.ZipFile(io.BytesIO(archive)) as members:
            files = {name.rpartition("/")[2]: members.read(name) for name in members.namelist()}
    log = [_HEADER.split(",")]
    for subject in data.findall("{*}SubjectData"):
        keys = [subject.get("SubjectKey", ""), subject.get(f"{{{EXTENSION}}}StudySubjectID", "")]
        people = study.at(data.attrib["StudyOID"])
        person = next(
            (p for p in people if p.oid == keys[0] or (not keys[0] and p.name == keys[1])), None
        )
        if not person:
            log.append(_failure(keys, "participantNotFound"))
            continue
        for event in subject.findall("{*}StudyEventData"):
            log += _import_event(study, person, event, files)
    return log


def _import_event(
    study: Study, person: Person, event: Element, files: Mapping[str, bytes]
) -> Iterator[list[str]]:
    oid, start = event.get("StudyEventOID", ""), event.get(f"{{{EXTENSION}}}StartDate", "")
    given, is_common = event.get("StudyEventRepeatKey", ""), oid in study.common_events
    try:
        if oid not in study.events:
            raise CodeError("invalidEventOID")
        repeat = _key(given, person.next_repeat(oid)) if study.events[oid] else 1
        needs_date = (oid, repeat) not in person.visits and not is_common
        if needs_date and (" " in start or not is_date(start)):
            raise CodeError("missingStartDate")
    except CodeError as error:
        yield _failure([person.oid, person.name, oid, given], str(error))
        return
    visit = person.visits.setdefault((oid, repeat), Visit(start))
    for earlier, form in enumerate(event.findall("{*}FormData")):
        keys = [person.oid, person.name, oid, str(repeat), form.get("FormOID", "")]
        if is_common and earlier:
            yield _failure(keys, "formMissingStudyEventConstruct")
        elif keys[-1] not in study.forms:
            yield _failure(keys, "formOIDNotFound")
        elif form.get(f"{{{EXTENSION}}}Status", "complete") not in _FORM_STATUSES:
            yield _failure(keys, "formStatusNotValid")
        else:
            yield from _import_form(study, visit, form, keys, files)


def _import_form(
    study: Study, visit: Visit, form: Element, keys: list[str], files: Mapping[str, bytes]
) -> Iterator[list[str]]:
    oid = form.attrib["FormOID"]
    for name in ("Status", "FormLayoutOID"):
        if given := form.get(f"{{{EXTENSION}}}{name}"):
            visit.forms.setdefault(oid, {})[f"OpenClinica:{name}"] = given
    for row in form.findall("{*}ItemGroupData"):
        group, given = row.get("ItemGroupOID", ""), row.get("ItemGroupRepeatKey", "")
        last = max((place.repeat for place in visit.values if place[:2] == (oid, group)), default=0)
        try:
            number = _key(given, last + 1) if study.repeats(group) else 1
        except CodeError as error:
            yield _failure([*keys, group, given], str(error))
            continue
        if row.get(f"{{{EXTENSION}}}Removed") == "Yes":
            visit.removed.add((oid, group, number))
        for item in row.findall("{*}ItemData"):
            place = Place(oid, group, number, item.get("ItemOID", ""))
            line = [*keys, group, str(number), place.item]
            try:
                status = _store(study, visit, place, item.get("Value"), files)
                yield [*line, "Item", status, datetime.now(UTC).isoformat(), ""]
            except CodeError as error:
                yield _failure(line, str(error))


def _store(
    study: Study, visit: Visit, place: Place, value: str | None, files: Mapping[str, bytes]
) -> str:
    if value is None:
        return "Skipped"
    if place.item not in study.forms[place.form]:
        raise CodeError("itemNotFound")
    if place.item in study.file_items and value:
        if value not in files:
            raise CodeError(f"missingItemFile.{value}")
        study.files[value] = files[value]
    history = visit.values.setdefault(place, [])
    if history[-1:] == [value]:
        return "No Change"
    history.append(value)
    return "Updated" if len(history) > 1 else "Inserted"


def _key(given: str, following: int) -> int:
    """With no key, a new repeat is added. A key cannot skip a number."""
    if not given:
        return following
    if not given.isdecimal() or not int(given):
        raise CodeError("invalidRepeatKey")
    if int(given) > following:
        raise CodeError("repeatKeyTooLarge")
    return int(given)


def _failure(keys: list[str], code: str) -> list[str]:
    return [*keys, *[""] * (9 - len(keys)), "Failed", "", f"errorCode.{code}"]
