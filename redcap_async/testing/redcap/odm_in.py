"""A project from REDCap's project XML."""

import base64
import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element

from redcap_async.testing.redcap import odm_names as names
from redcap_async.testing.redcap.context import number
from redcap_async.testing.redcap.form import File
from redcap_async.testing.redcap.rights import granted, no_rights
from redcap_async.testing.redcap.state import CHOICES, VALIDATION, Key, Project, Record
from redcap_async.testing.redcap.wire import RefusedError, not_modelled


def load_project(project: Project, root: Element, *, records: bool) -> None:
    settings, design = root.find("Study/GlobalVariables"), root.find("Study/MetaDataVersion")
    if settings is None or design is None:
        raise RefusedError("The XML has no project design. Export it with its metadata.")
    for element in settings:
        if (name := names.SETTINGS.get(element.tag)) and element.text:
            is_number = isinstance(project.info[name], int)
            project.info[name] = number(element.text) if is_number else element.text
    project.forms = {_form_name(f): f.get("Name", "") for f in design.iter("FormDef")}
    if not (fields := list(_fields(design))):
        raise not_modelled("ODM that lacks REDCap's own field definitions")
    project.set_fields(fields)
    _load_events(project, design)
    _load_features(project, settings)
    for name, key, item in _items(project, root) if records else ():
        record = project.records.setdefault(name.lower(), Record(name))
        row, field = record.rows.setdefault(key, {}), item.get("ItemOID", "")
        if "DocName" in item.attrib:
            content = base64.b64decode(item.text or "")
            record.files[key, field] = File(
                item.attrib["DocName"], item.get("MimeType", ""), content, project.next_id()
            )
            row[field] = item.attrib["DocName"]
        elif field == "redcap_data_access_group":
            record.dag = item.get("Value", "") * (item.get("Value") in project.dags)
        elif field != project.id_field and (value := _value(project, item)):
            row[field] = value


def flat_rows(project: Project, root: Element) -> list[dict[str, str]]:
    rows: dict[tuple[str, Key], dict[str, str]] = {}
    for name, key, item in _items(project, root):
        keys = {
            project.id_field: name,
            "redcap_event_name": key.event,
            "redcap_repeat_instrument": key.instrument,
            "redcap_repeat_instance": str(key.instance or ""),
        }
        row = rows.setdefault((name, key), keys)
        if "ItemOID" in item.attrib:
            row[item.attrib["ItemOID"]] = _value(project, item)
    return list(rows.values())


def _items(project: Project, root: Element) -> Iterator[tuple[str, Key, Element]]:
    """A form or event with no items comes as itself, so that its row still exists."""
    for subject in root.iter("SubjectData"):
        name = subject.get("SubjectKey", "")
        for visit in subject.findall("StudyEventData") or [subject]:
            event = project.event_or_only(visit.get("UniqueEventName", ""))
            for form in visit.findall("FormData") or [visit]:
                whole = (event, "") in project.repeating
                instance = visit.get("StudyEventRepeatKey") if whole else form.get("FormRepeatKey")
                key = project.key_for(event, _form_name(form), number(instance or 1))
                items = [item for item in form.iter() if item.tag.startswith("ItemData")]
                yield from ((name, key, item) for item in items or [form])


def _value(project: Project, item: Element) -> str:
    value, column = item.get("Value", ""), project.columns.get(item.get("ItemOID", ""))
    if column and column.spec[VALIDATION].startswith("datetime"):
        return re.sub(r"(?<=\d)T(?=\d)", " ", value)
    return value


def _form_name(element: Element) -> str:
    return (element.get("FormOID") or element.get("OID", "")).removeprefix("Form.")


def _fields(design: Element) -> Iterator[dict[str, str]]:
    defined = {(element.tag, element.get("OID")): element for element in design}
    seen = set()
    for form in design.iter("FormDef"):
        groups = (defined.get(("ItemGroupDef", ref.get("ItemGroupOID"))) for ref in form)
        for ref in (ref for group in groups if group is not None for ref in group):
            item = defined.get(("ItemDef", ref.get("ItemOID")))
            if item is None or "FieldType" not in item.attrib:
                continue
            name = item.get("Variable") or item.attrib["OID"]
            if name not in seen and name != f"{_form_name(form)}_complete":
                seen.add(name)
                codes = next((c.get("CodeListOID") for c in item.iter("CodeListRef")), None)
                spec = _field(item, defined.get(("CodeList", codes)))
                yield spec | {"field_name": name, "form_name": _form_name(form)}


def _field(item: Element, codes: Element | None) -> dict[str, str]:
    kind, validation = item.attrib["FieldType"], item.get("TextValidationType", "")
    spec = {api: item.get(xml, "") for xml, api in names.FIELD_ATTRIBUTES.items()}
    spec["field_type"] = names.FIELD_TYPES.get(kind, kind)
    spec["field_label"] = _label(item, "Question")
    spec[VALIDATION] = names.VALIDATIONS.get(validation, validation)
    spec[CHOICES] = item.get("Calculation") or item.get("SliderLabels", "")
    if codes is not None and kind == "checkbox":
        spec[CHOICES] = codes.get("CheckboxChoices", "")
    elif codes is not None and kind in ("select", "radio"):
        pairs = ((c.get("CodedValue"), _label(c, "Decode")) for c in codes)
        spec[CHOICES] = " | ".join(f"{code}, {label}" for code, label in pairs)
    for check in item.iter("RangeCheck"):
        if bound := names.BOUNDS.get(check.get("Comparator", "")):
            spec[bound] = check.findtext("CheckValue", "")
    return spec


def _label(element: Element, parent: str) -> str:
    """With its HTML, where it has any."""
    formatted = element.findtext(f"{parent}/FormattedTranslatedText")
    return formatted or element.findtext(f"{parent}/TranslatedText", "")


def _load_events(project: Project, design: Element) -> None:
    if not (events := design.findall("StudyEventDef")):
        project.mapping = {(event, form) for event in project.events for form in project.forms}
        return
    project.info["is_longitudinal"] = 1
    project.arms, project.events, project.mapping = {}, {}, set()
    for event in events:
        name = event.get("UniqueEventName") or event.attrib["OID"].removeprefix("Event.")
        values = {
            api: event.attrib[xml] if "name" in api or "label" in api else number(event.attrib[xml])
            for xml, api in names.EVENT_ATTRIBUTES.items()
            if event.get(xml)
        }
        project.put_event(name, values)
        project.arms[project.events[name]["arm_num"]] = event.get("ArmName", "")
        project.mapping |= {(name, _form_name(ref)) for ref in event.iter("FormRef")}


def _load_features(project: Project, settings: Element) -> None:
    for element in settings.iter():
        get = element.attrib.get
        if element.tag in ("RepeatingEvent", "RepeatingInstrument"):
            event = project.event_or_only(get("UniqueEventName", ""))
            project.repeating[event, get("RepeatInstrument", "")] = get("CustomLabel", "")
        elif element.tag == "DataAccessGroups":
            project.add_dag(get("group_name", ""))
        elif element.tag == "Surveys":
            project.surveys[get("form_name", "")] = get("save_and_return") == "1"
        elif element.tag == "SurveysQueue":
            project.survey_queue = True
        elif element.tag == "Reports":
            project.reports[str(len(project.reports) + 1)] = dict(element.attrib)
        elif element.tag == "UserRoles":
            given = {names.RIGHTS.get(xml, xml): value for xml, value in element.attrib.items()}
            for nested in ("forms", "forms_export"):
                pairs = re.findall(r"\[(\w+),(\d+)\]", given.get(nested, ""))
                given[nested] = ",".join(f"{form}:{right}" for form, right in pairs)
            name = get("unique_role_name") or f"U-{project.next_id():010}"
            role = {"unique_role_name": name, "role_label": get("role_name", "")}
            project.roles[name] = granted(project, role | no_rights(), given)
