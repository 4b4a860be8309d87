"""Clinical data in and out."""

import io
import zipfile
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from typing import Any
from xml.etree.ElementTree import Element, ParseError, SubElement

from defusedxml.common import DefusedXmlException
from defusedxml.ElementTree import fromstring

from redcap_async.testing.openclinica.bulk import Log
from redcap_async.testing.openclinica.design import design_of
from redcap_async.testing.openclinica.study import CodeError, Person, Place, Study, Visit, is_date

_EXTENSION = "http://www.openclinica.org/ns/odm_ext_v130/v3.1"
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
        keys = [subject.get("SubjectKey", ""), subject.get(f"{{{_EXTENSION}}}StudySubjectID", "")]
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
    oid, start = event.get("StudyEventOID", ""), event.get(f"{{{_EXTENSION}}}StartDate", "")
    repeat = _key(
        event, "StudyEventRepeatKey", person.next_repeat(oid) if study.events.get(oid) else 1
    )
    keys = [person.oid, person.name, oid, str(repeat)]
    if oid not in study.events or (
        (oid, repeat) not in person.visits and (" " in start or not is_date(start))
    ):
        yield _failure(keys, "missingStartDate" if oid in study.events else "invalidEventOID")
        return
    visit = person.visits.setdefault((oid, repeat), Visit(start))
    for form in event.findall("{*}FormData"):
        if (form_oid := form.get("FormOID", "")) not in study.forms:
            yield _failure([*keys, form_oid], "formOIDNotFound")
            continue
        if form.get(f"{{{_EXTENSION}}}Status", "complete") not in _FORM_STATUSES:
            yield _failure([*keys, form_oid], "formStatusNotValid")
            continue
        for name in ("Status", "FormLayoutOID"):
            if given := form.get(f"{{{_EXTENSION}}}{name}"):
                visit.forms.setdefault(form_oid, {})[f"OpenClinica:{name}"] = given
        for group in form.findall("{*}ItemGroupData"):
            where = (form_oid, group.get("ItemGroupOID", ""))
            last = max((place.repeat for place in visit.values if place[:2] == where), default=0)
            number = _key(group, "ItemGroupRepeatKey", last + 1) if study.repeats(where[1]) else 1
            if group.get(f"{{{_EXTENSION}}}Removed") == "Yes":
                visit.removed.add((*where, number))
            for item in group.findall("{*}ItemData[@Value]"):
                place = Place(*where, number, item.get("ItemOID", ""))
                line = [*keys, *map(str, place)]
                try:
                    status = _store(study, visit, place, item.attrib["Value"], files)
                    yield [*line, "Item", status, datetime.now(UTC).isoformat(), ""]
                except CodeError as error:
                    yield _failure(line, str(error))


def _store(study: Study, visit: Visit, place: Place, value: str, files: Mapping[str, bytes]) -> str:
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


def _key(element: Element, name: str, default: int) -> int:
    text = element.get(name, "")
    return int(text) if text.isdecimal() else default


def _failure(keys: list[str], code: str) -> list[str]:
    return [*keys, *[""] * (9 - len(keys)), "Failed", "", f"errorCode.{code}"]


def export_data(study: Study, oid: str, chosen: list[str], flags: Mapping[str, str]) -> Element:
    """`chosen` is the participant, the event and the form, each of which may be `*`."""
    root = Element(
        "ODM", {"xmlns": "http://www.cdisc.org/ns/odm/v1.3", "xmlns:OpenClinica": _EXTENSION}
    )
    if flags.get("includeMetadata", "y") == "y":
        SubElement(root, "Study", OID=study.oid).append(design_of(study))
    is_served = "*" not in chosen or set(chosen[chosen.index("*") :]) == {"*"}
    if not is_served or flags.get("clinicaldata") == "n":
        return root
    data = SubElement(root, "ClinicalData", StudyOID=oid, MetaDataVersionOID="v1")
    for person in study.at(oid):
        if chosen[0] not in ("*", person.oid, person.name):
            continue
        names = {"SubjectKey": person.oid, "OpenClinica:StudySubjectID": person.name}
        subject = SubElement(data, "SubjectData", names)
        for (event, repeat), visit in person.visits.items():
            if chosen[1] in ("*", event):
                keys = {"StudyEventOID": event, "StudyEventRepeatKey": str(repeat)}
                keys |= {"OpenClinica:StartDate": visit.start, "OpenClinica:Status": visit.status}
                element = SubElement(subject, "StudyEventData", keys)
                _export_visit(element, visit, chosen[2], audits=flags.get("includeAudits") == "y")
    return root


def _export_visit(parent: Element, visit: Visit, chosen_form: str, *, audits: bool) -> None:
    made: dict[tuple[Any, ...], Element] = {}
    for place, history in visit.values.items():
        if chosen_form not in ("*", place.form):
            continue
        if place[:1] not in made:
            made[place[:1]] = SubElement(
                parent, "FormData", visit.forms.get(place.form, {}), FormOID=place.form
            )
        if place[:3] not in made:
            keys = {"ItemGroupOID": place.group, "ItemGroupRepeatKey": str(place.repeat)}
            if place[:3] in visit.removed:
                keys["OpenClinica:Removed"] = "Yes"
            made[place[:3]] = SubElement(made[place[:1]], "ItemGroupData", keys)
        item = SubElement(made[place[:3]], "ItemData", ItemOID=place.item, Value=history[-1])
        if audits:
            entries = SubElement(item, "OpenClinica:AuditLogs", EntityID=place.item)
            for old, new in zip(["", *history], history, strict=False):
                SubElement(entries, "OpenClinica:AuditLog", OldValue=old, NewValue=new)


def as_json(element: Element) -> dict[str, Any]:
    converted: dict[str, Any] = {f"@{name}": value for name, value in element.attrib.items()}
    for child in element:
        converted.setdefault(child.tag, []).append(as_json(child))
    return converted
