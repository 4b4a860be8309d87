"""Clinical data as the server gives it out."""

from collections.abc import Mapping
from typing import Any
from xml.etree.ElementTree import Element, SubElement

from redcap_async.testing.openclinica.design import studies_of
from redcap_async.testing.openclinica.imports import EXTENSION
from redcap_async.testing.openclinica.study import Person, Study, Visit


def export_data(
    study: Study, oid: str, chosen: list[str], flags: Mapping[str, str], *, has_role: bool
) -> Element:
    """`chosen` is the participant, the event and the form's version, each of which may be `*`."""
    root = Element(
        "ODM", {"xmlns": "http://www.cdisc.org/ns/odm/v1.3", "xmlns:OpenClinica": EXTENSION}
    )
    if flags.get("includeMetadata", "y") == "y":
        root.extend(studies_of(study, oid))
    is_served = "*" not in chosen or set(chosen[chosen.index("*") :]) == {"*"}
    if not is_served or not has_role or flags.get("clinicaldata") == "n":
        return root
    for where, people in _by_heading(study, oid, chosen[0]).items():
        data = SubElement(root, "ClinicalData", StudyOID=where, MetaDataVersionOID="v1")
        data.extend([_subject(study, person, chosen, flags) for person in people])
    return root


def _by_heading(study: Study, oid: str, who: str) -> dict[str, list[Person]]:
    """Everyone comes under their own site, but one participant under the OID that was asked for."""
    people = study.at(oid)
    if who != "*" or not people:
        return {oid: [person for person in people if who in (person.oid, person.name)]}
    sites = {site: [p for p in people if p.site == site] for site in (*study.sites, study.oid)}
    return {site: own for site, own in sites.items() if own}


def _subject(study: Study, person: Person, chosen: list[str], flags: Mapping[str, str]) -> Element:
    names = {"SubjectKey": person.oid, "OpenClinica:StudySubjectID": person.name}
    subject = Element("SubjectData", names)
    for (event, repeat), visit in person.visits.items():
        if chosen[1] in ("*", event):
            keys = {"StudyEventOID": event, "StudyEventRepeatKey": str(repeat)}
            keys |= {"OpenClinica:StartDate": visit.start, "OpenClinica:Status": visit.status}
            element = SubElement(subject, "StudyEventData", keys)
            for form in dict.fromkeys(place.form for place in visit.values):
                layout = visit.forms.get(form, {}).get("OpenClinica:FormLayoutOID", "1")
                is_hidden = form in study.archived_forms and flags.get("showArchived") != "y"
                if chosen[2] in ("*", f"{form}_{layout}") and not is_hidden:
                    audits = flags.get("includeAudits") == "y"
                    element.append(_form(study, visit, form, audits=audits))
    return subject


def _form(study: Study, visit: Visit, oid: str, *, audits: bool) -> Element:
    form = Element("FormData", visit.forms.get(oid, {}), FormOID=oid)
    if oid in study.archived_forms:
        form.set("OpenClinica:Archived", "Yes")
    rows: dict[tuple[str, str, int], Element] = {}
    for place, history in visit.values.items():
        if place.form != oid:
            continue
        if (row := place[:3]) not in rows:
            keys = {"ItemGroupOID": place.group, "ItemGroupRepeatKey": str(place.repeat)}
            if row in visit.removed:
                keys["OpenClinica:Removed"] = "Yes"
            rows[row] = SubElement(form, "ItemGroupData", keys)
        item = SubElement(rows[row], "ItemData", ItemOID=place.item, Value=history[-1])
        if audits:
            entries = SubElement(item, "OpenClinica:AuditLogs", EntityID=place.item)
            for old, new in zip(["", *history], history, strict=False):
                SubElement(entries, "OpenClinica:AuditLog", OldValue=old, NewValue=new)
    return form


def as_json(element: Element) -> dict[str, Any]:
    converted: dict[str, Any] = {f"@{name}": value for name, value in element.attrib.items()}
    for child in element:
        converted.setdefault(child.tag, []).append(as_json(child))
    return converted
