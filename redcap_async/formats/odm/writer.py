"""REDCap's flat rows as one CDISC ODM document."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from itertools import groupby

from redcap_async.formats.base import Row
from redcap_async.formats.key_columns import DAG, EVENT, INSTANCE, INSTRUMENT, ROW_KEYS, SURVEY_ID
from redcap_async.formats.xml_writing import escape, tag

ODM_NAMESPACE = "http://www.cdisc.org/ns/odm/v1.3"
_STUDY, _VERSION = "Project.Export", "Metadata.Export"


class OdmRowWriter:
    """The head names the events and repeats that the rows use, so ask for it last."""

    def __init__(self, columns: Sequence[str], id_field: str, form_of: Mapping[str, str]) -> None:
        self._id_field = id_field
        self._shared = [column for column in (DAG, SURVEY_ID) if column in columns]
        first_form = form_of[id_field]
        self._forms: dict[str, list[str]] = {first_form: []}
        for column in columns:
            if column not in (*ROW_KEYS, *self._shared):
                self._forms.setdefault(form_of.get(column, first_form), []).append(column)
        self._events: dict[str, dict[str, None]] = {}
        self._repeating: dict[tuple[str, str], None] = {}

    def subjects(self, rows: Iterable[Row]) -> str:
        """`rows` must hold whole records."""
        out = []
        for record, own in groupby(rows, lambda row: row[self._id_field]):
            visits: dict[tuple[str, str], list[Row]] = {}
            for row in own:
                event, form, instance = (row.get(key, "") for key in ROW_KEYS)
                if instance:
                    self._repeating[event, form] = None
                visits.setdefault((event, "" if form else instance), []).append(row)
            keys = {"SubjectKey": record, "redcap:RecordIdField": self._id_field}
            out.append(tag("SubjectData", keys))
            for (event, instance), visit in visits.items():
                forms = [line for row in visit for line in self._form_data(row)]
                if event:
                    self._events.setdefault(event, {})
                    forms = [_event_tag(event, instance), *forms, "</StudyEventData>"]
                out += forms
            out.append("</SubjectData>")
        return "".join(line + "\n" for line in out)

    def _form_data(self, row: Row) -> Iterator[str]:
        repeated = row.get(INSTRUMENT, "")
        filled = {
            form: columns
            for form, columns in self._forms.items()
            if any(row[column] for column in columns if column != self._id_field)
        }
        if not filled:
            form = repeated or next(iter(self._forms))
            filled = {form: self._forms.setdefault(form, [])}
        for form, columns in filled.items():
            if event := row.get(EVENT):
                self._events.setdefault(event, {})[form] = None
            key = row[INSTANCE] if repeated else "1"
            yield tag("FormData", {"FormOID": f"Form.{form}", "FormRepeatKey": key})
            yield tag("ItemGroupData", {"ItemGroupOID": f"Group.{form}", "ItemGroupRepeatKey": "1"})
            for column in (*columns, *self._shared):
                if value := row[column]:
                    yield f'<ItemData ItemOID="{escape(column)}" Value="{escape(value)}"/>'
            yield "</ItemGroupData></FormData>"

    def head(self, created: datetime) -> str:
        root = {
            "xmlns": ODM_NAMESPACE,
            "xmlns:redcap": "https://projectredcap.org",
            "ODMVersion": "1.3.1",
            "FileOID": f"Export.{created:%Y%m%dT%H%M%S}",
            "FileType": "Snapshot",
            "CreationDateTime": created.isoformat(timespec="seconds"),
        }
        version = {"OID": _VERSION, "Name": "Export", "redcap:RecordIdField": self._id_field}
        lines = [
            '<?xml version="1.0" encoding="UTF-8"?>',
            tag("ODM", root),
            f'<Study OID="{_STUDY}"><GlobalVariables><StudyName>REDCap export</StudyName>',
            "<StudyDescription>Records</StudyDescription><ProtocolName>Export</ProtocolName>",
            *self._repeat_definitions(),
            "</GlobalVariables>",
            tag("MetaDataVersion", version),
            *self._event_definitions(),
            *self._form_definitions(),
            "</MetaDataVersion></Study>",
            f'<ClinicalData StudyOID="{_STUDY}" MetaDataVersionOID="{_VERSION}">',
        ]
        return "".join(line + "\n" for line in lines)

    def tail(self) -> str:
        return "</ClinicalData>\n</ODM>\n"

    def _repeat_definitions(self) -> Iterator[str]:
        yield "<redcap:RepeatingInstrumentsAndEvents>"
        for event, form in self._repeating:
            names = {"redcap:UniqueEventName": event or "event_1_arm_1"}
            if form:
                names["redcap:RepeatInstrument"] = form
                yield "<redcap:RepeatingInstruments>"
                yield tag("redcap:RepeatingInstrument", names, empty=True)
                yield "</redcap:RepeatingInstruments>"
            else:
                yield tag("redcap:RepeatingEvent", names, empty=True)
        yield "</redcap:RepeatingInstrumentsAndEvents>"

    def _event_definitions(self) -> Iterator[str]:
        if self._events:
            yield "<Protocol>"
            yield from (_ref("StudyEvent", f"Event.{event}") for event in self._events)
            yield "</Protocol>"
        for event, forms in self._events.items():
            repeats = "Yes" if (event, "") in self._repeating else "No"
            names = {"OID": f"Event.{event}", "Name": event, "redcap:UniqueEventName": event}
            yield tag("StudyEventDef", names | {"Repeating": repeats, "Type": "Common"})
            yield from (_ref("Form", f"Form.{form}") for form in forms)
            yield "</StudyEventDef>"

    def _form_definitions(self) -> Iterator[str]:
        for form in self._forms:
            repeats = "Yes" if any(name == form for _, name in self._repeating) else "No"
            yield tag("FormDef", {"OID": f"Form.{form}", "Name": form, "Repeating": repeats})
            yield _ref("ItemGroup", f"Group.{form}") + "</FormDef>"
        for form, columns in self._forms.items():
            yield tag("ItemGroupDef", {"OID": f"Group.{form}", "Name": form, "Repeating": "No"})
            yield from (_ref("Item", column) for column in (*columns, *self._shared))
            yield "</ItemGroupDef>"
        own = [column for columns in self._forms.values() for column in columns]
        for column in dict.fromkeys([self._id_field, *self._shared, *own]):
            definition = {"OID": column, "Name": column, "DataType": "text", "Length": "65535"}
            yield tag("ItemDef", definition, empty=True)


def _event_tag(event: str, instance: str) -> str:
    keys = {"StudyEventOID": f"Event.{event}", "StudyEventRepeatKey": instance or "1"}
    return tag("StudyEventData", keys | {"redcap:UniqueEventName": event})


def _ref(kind: str, oid: str) -> str:
    return tag(f"{kind}Ref", {f"{kind}OID": oid, "Mandatory": "No"}, empty=True)
