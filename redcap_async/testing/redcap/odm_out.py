"""A project as REDCap's project XML."""

import base64
import re
from collections.abc import Mapping, Sequence
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from redcap_async.testing.redcap import odm_names as names
from redcap_async.testing.redcap.state import CHOICES, VALIDATION, Column, Key, Project, Record
from redcap_async.testing.redcap.wire import XML_HEAD

Rows = Sequence[tuple[Record, Key, Mapping[str, Any]]]
_OIDS = {"StudyOID": "Project.Sandbox", "MetaDataVersionOID": "Metadata.Sandbox"}


def document(project: Project, rows: Rows, *, design: bool, files: bool = False) -> str:
    root = Element("ODM", {"xmlns": "http://www.cdisc.org/ns/odm/v1.3"})
    root.attrib |= {
        "xmlns:redcap": "https://projectredcap.org",
        "ODMVersion": "1.3.1",
        "FileOID": "000-00-0000",
        "FileType": "Snapshot",
        "CreationDateTime": project.clock.now().isoformat(),
    }
    if design:
        study = SubElement(root, "Study", OID=_OIDS["StudyOID"])
        _settings(project, SubElement(study, "GlobalVariables"))
        version = SubElement(
            study, "MetaDataVersion", OID=_OIDS["MetaDataVersionOID"], Name="Design"
        )
        version.set("redcap:RecordIdField", project.id_field)
        _events(project, version)
        _forms(project, version)
    if rows or not design:
        _data(project, SubElement(root, "ClinicalData", _OIDS), rows, files)
    indent(root)
    return XML_HEAD + tostring(root, "unicode") + "\n"


def _redcap(values: Mapping[str, Any]) -> dict[str, str]:
    return {f"redcap:{name}": str(value) for name, value in values.items() if value != ""}


def _settings(project: Project, parent: Element) -> None:
    for xml in ("StudyName", "StudyDescription", "ProtocolName"):
        SubElement(parent, xml).text = project.info["project_title"]
    for xml, api in list(names.SETTINGS.items())[1:]:
        SubElement(parent, f"redcap:{xml}").text = str(project.info[api])
    repeats = SubElement(parent, "redcap:RepeatingInstrumentsAndEvents")
    for (event, form), label in project.repeating.items():
        values = _redcap({"UniqueEventName": event, "RepeatInstrument": form, "CustomLabel": label})
        holder = SubElement(repeats, "redcap:RepeatingInstruments") if form else repeats
        SubElement(holder, f"redcap:Repeating{'Instrument' if form else 'Event'}", values)
    groups = {
        "DataAccessGroups": [
            {"group_name": d["data_access_group_name"]} for d in project.dags.values()
        ],
        "Surveys": [
            {"form_name": f, "save_and_return": str(int(s))} for f, s in project.surveys.items()
        ],
        "SurveysQueue": [{"active": "1"}] * project.survey_queue,
        "UserRoles": [_role(role) for role in project.roles.values()],
        "Reports": list(project.reports.values()),
    }
    for tag, members in groups.items():
        if members:
            group = SubElement(parent, f"redcap:{tag}Group")
            group.extend([Element(f"redcap:{tag}", member) for member in members])


def _role(role: Mapping[str, Any]) -> dict[str, str]:
    attributes = {"role_name": role["role_label"]}
    for name, value in role.items():
        if isinstance(value, dict):
            value = "".join(f"[{form},{right}]" for form, right in value.items())
        if name != "role_label":
            attributes[names.reverse(names.RIGHTS, name)] = str(value)
    return attributes


def _events(project: Project, parent: Element) -> None:
    if not project.longitudinal:
        return
    protocol = SubElement(parent, "Protocol")
    for name, event in project.events.items():
        SubElement(protocol, "StudyEventRef", StudyEventOID=f"Event.{name}", Mandatory="No")
        values = {xml: event[api] for xml, api in names.EVENT_ATTRIBUTES.items()}
        values |= {"UniqueEventName": name, "ArmName": project.arms[event["arm_num"]]}
        repeats = "Yes" if (name, "") in project.repeating else "No"
        own = {"OID": f"Event.{name}", "Name": name, "Type": "Common", "Repeating": repeats}
        element = SubElement(parent, "StudyEventDef", own | _redcap(values))
        for form in project.forms:
            if (name, form) in project.mapping:
                SubElement(element, "FormRef", FormOID=f"Form.{form}", Mandatory="No")


def _forms(project: Project, parent: Element) -> None:
    by_field: dict[str, list[Column]] = {}
    for column in project.columns.values():
        by_field.setdefault(column.field, []).append(column)
    groups, items, code_lists = [], list[Element](), list[Element]()
    for form, label in project.forms.items():
        element = SubElement(parent, "FormDef", OID=f"Form.{form}", Name=label, Repeating="No")
        SubElement(element, "ItemGroupRef", ItemGroupOID=f"{form}.items", Mandatory="No")
        groups.append(Element("ItemGroupDef", OID=f"{form}.items", Name=label, Repeating="No"))
        specs = [spec for spec in project.fields if spec["form_name"] == form]
        for spec in (*specs, project.columns[f"{form}_complete"].spec):
            name = spec["field_name"]
            for column in by_field.get(name) or [Column(name, name, form, "descriptive", spec, {})]:
                SubElement(groups[-1], "ItemRef", ItemOID=column.name, Mandatory="No")
                items.append(_item(column, code_lists))
    parent.extend([*groups, *items, *code_lists])


def _item(column: Column, code_lists: list[Element]) -> Element:
    spec, kind = column.spec, "dropdown" if column.kind == "status" else column.kind
    values = {xml: spec[api] for xml, api in names.FIELD_ATTRIBUTES.items()} | {
        "Variable": column.field,
        "FieldType": names.reverse(names.FIELD_TYPES, kind),
        "TextValidationType": names.reverse(names.VALIDATIONS, spec[VALIDATION]),
        "Calculation": spec[CHOICES] * (kind in ("calc", "sql")),
        "SliderLabels": spec[CHOICES] * (kind == "slider"),
    }
    own = {"OID": column.name, "Name": column.name, "DataType": "text", "Length": "999"}
    item = Element("ItemDef", own | _redcap(values))
    _label(SubElement(item, "Question"), spec["field_label"])
    for comparator, bound in names.BOUNDS.items():
        if spec[bound]:
            check = SubElement(item, "RangeCheck", Comparator=comparator, SoftHard="Soft")
            SubElement(check, "CheckValue").text = spec[bound]
    if column.choices:
        SubElement(item, "CodeListRef", CodeListOID=f"{column.name}.choices")
        codes = Element("CodeList", OID=f"{column.name}.choices", Name=column.name, DataType="text")
        codes.attrib |= _redcap({"CheckboxChoices": spec[CHOICES] * (kind == "checkbox")})
        choices = {"1": "Checked", "0": "Unchecked"} if kind == "checkbox" else column.choices
        for code, label in choices.items():
            decode = SubElement(SubElement(codes, "CodeListItem", CodedValue=code), "Decode")
            _label(decode, label)
        code_lists.append(codes)
    return item


def _label(parent: Element, label: str) -> None:
    SubElement(parent, "TranslatedText").text = plain = re.sub(r"</?[A-Za-z][^<>]*>", "", label)
    if plain != label:
        SubElement(parent, "redcap:FormattedTranslatedText").text = label


def _data(project: Project, root: Element, rows: Rows, files: bool) -> None:
    made: dict[tuple[Any, ...], Element] = {}

    def child(parent: Element, tag: str, attributes: dict[str, str]) -> Element:
        identity = (id(parent), tag, *attributes.values())
        if identity not in made:
            made[identity] = SubElement(parent, tag, attributes)
        return made[identity]

    for record, key, row in rows:
        subject = {"SubjectKey": row.get(project.id_field, record.name)}
        parent = child(root, "SubjectData", subject | {"redcap:RecordIdField": project.id_field})
        if project.longitudinal:
            instance = 1 if key.instrument else key.instance or 1
            event = {"StudyEventOID": f"Event.{key.event}", "StudyEventRepeatKey": str(instance)}
            parent = child(parent, "StudyEventData", event | {"redcap:UniqueEventName": key.event})
        first = key.instrument or next((f for f in project.forms if project.holds(key, f)), "")
        for name, value in row.items():
            column = project.columns.get(name)
            is_shared = name in (project.id_field, "redcap_data_access_group")
            if not value or not (is_shared or name in record.rows[key]):
                continue
            if not (form := first if is_shared or not column else column.form):
                continue
            repeat = str(key.instance if key.instrument else 1)
            holder = child(parent, "FormData", {"FormOID": f"Form.{form}", "FormRepeatKey": repeat})
            group = child(holder, "ItemGroupData", {"ItemGroupOID": f"{form}.items"})
            if not column or column.kind != "file":
                is_datetime = column and column.spec[VALIDATION].startswith("datetime")
                text = value.replace(" ", "T") if is_datetime and value[0].isdigit() else value
                SubElement(group, "ItemData", ItemOID=name, Value=text)
            elif files and (file := record.files.get((key, name))):
                about = _redcap({"DocName": file.name, "MimeType": file.content_type})
                item = SubElement(group, "ItemDataBase64Binary", {"ItemOID": name} | about)
                item.text = base64.b64encode(file.content).decode()
