"""CDISC ODM as REDCap's flat rows."""

from collections.abc import Iterable

from redcap_async.errors import InputError
from redcap_async.formats.base import Row
from redcap_async.formats.key_columns import DAG, EVENT, INSTANCE, INSTRUMENT, SURVEY_ID
from redcap_async.formats.odm.walker import check_root, group_as_form, unplaced
from redcap_async.formats.xml import Attributes, XmlParser, by_local_name, local

# Pairs of event and form. The form is blank where the whole event repeats, and the event is
# blank in a classic project.
Repeating = set[tuple[str, str]]


class OdmRowParser(XmlParser[Row]):
    """Rows hold only the items that the document has; `columns` lists all that it defines.

    REDCap writes repeat key 1 whether or not a form repeats, so a document without metadata
    needs `repeating`. What a first reading leaves in that attribute serves for a second.
    """

    def __init__(
        self,
        encoding: str | None = None,
        *,
        strict: bool = False,
        repeating: Iterable[tuple[str, str]] = (),
    ) -> None:
        super().__init__(encoding, strict=strict)
        self.repeating: Repeating = set(repeating)
        self.has_metadata = False
        self._id_field = "record_id"
        self._longitudinal = False
        self._fields: dict[str, None] = {}
        self._datetimes: set[str] = set()
        self._subject: str | None = None
        self._rows: dict[tuple[str, str, str], Row] = {}
        self._row: Row = {}
        self._event = self._event_instance = self._typed_item = ""
        self._bare_item, self._item_depth = "", 0
        self._form_depth = 0  # It is 0 outside a form.
        self._event_has_forms = self._has_subjects = self._has_loose_values = False

    def close(self) -> list[Row]:
        rows = super().close()
        if self._has_loose_values and not self._has_subjects:
            raise InputError(
                "The document's values belong to no subject, as in Dataset-XML, so they are not "
                "records. Use read_odm_tables."
            )
        return rows

    @property
    def columns(self) -> list[str]:
        keys = [self._id_field, *[EVENT] * self._longitudinal]
        keys += [INSTRUMENT, INSTANCE] * bool(self.repeating)
        return list(dict.fromkeys([*keys, *self._fields]))

    def _start(self, name: str, attributes: Attributes) -> None:
        if name == "ItemData" and self._subject is not None and "Value" in attributes:
            self._set(attributes.get("ItemOID", ""), attributes["Value"])
            return
        name, attributes = local(name), by_local_name(attributes)
        if self._depth == 1:
            check_root(name)
        elif name == "SubjectData":
            self._subject, self._has_subjects = attributes.get("SubjectKey", ""), True
            self._id_field = attributes.get("RecordIdField", self._id_field)
        elif self._subject is None:
            self._has_loose_values |= name.startswith("ItemData")
            self._define(name, attributes)
        elif name == "StudyEventData":
            self._start_event(attributes)
        elif name == "FormData":
            self._start_form(attributes)
        elif name == "ItemGroupData" and not self._form_depth:
            self._start_form(group_as_form(attributes))
        elif name == "ItemData" and ("Value" in attributes or attributes.get("IsNull") == "Yes"):
            self._set(attributes.get("ItemOID", ""), attributes.get("Value", ""))
        elif name == "ItemData":
            self._bare_item, self._item_depth = attributes.get("ItemOID", ""), self._depth
        elif name == "Value" and self._bare_item and self._depth == self._item_depth + 1:
            self._typed_item = self._bare_item
            self._collect_text()
        elif "DocName" in attributes:
            self._set(attributes.get("ItemOID", ""), attributes["DocName"])
        elif name.startswith("ItemData"):
            self._typed_item = attributes.get("ItemOID", "")
            self._collect_text()

    def _end(self, name: str) -> None:
        if self._typed_item:
            self._set(self._typed_item, self._collected_text())
            self._typed_item = ""
        elif self._bare_item:
            if self._depth == self._item_depth:
                self._bare_item = ""
        elif self._depth == self._form_depth:
            self._form_depth = 0
        elif name.endswith("StudyEventData"):
            if not self._event_has_forms:
                self._select("", self._event_instance)
            self._event = self._event_instance = ""
        elif name.endswith("SubjectData"):
            self._end_subject()

    def _define(self, name: str, attributes: Attributes) -> None:
        if name == "MetaDataVersion":
            self.has_metadata = "RecordIdField" in attributes
            self._id_field = attributes.get("RecordIdField", self._id_field)
        elif name == "StudyEventDef":
            self._longitudinal = True
        elif name in ("RepeatingEvent", "RepeatingInstrument"):
            event = attributes.get("UniqueEventName", "")
            form = attributes.get("RepeatInstrument", "")
            self.repeating |= {(event, form), ("", form)} - {("", "")}
        elif name == "ItemDef" and attributes.get("FieldType") != "descriptive":
            item = attributes.get("OID", "")
            self._fields[item] = None
            if attributes.get("TextValidationType", "").startswith("datetime"):
                self._datetimes.add(item)

    def _start_event(self, attributes: Attributes) -> None:
        self._longitudinal = True
        oid = attributes.get("StudyEventOID", "").removeprefix("Event.")
        self._event = attributes.get("UniqueEventName", oid)
        self._event_instance = self._instance("", attributes.get("StudyEventRepeatKey", "1"))
        self._event_has_forms = False

    def _start_form(self, attributes: Attributes) -> None:
        self._event_has_forms, self._form_depth = True, self._depth
        form = attributes.get("FormOID", "").removeprefix("Form.")
        key = attributes.get("FormRepeatKey", "1")
        if self._event_instance:
            self._select("", self._event_instance)
        elif instance := self._instance(form, key):
            self._select(form, instance)
        else:
            self._select("", "")

    def _instance(self, form: str, key: str) -> str:
        if key != "1":
            self.repeating.add((self._event, form))
        return key if (self._event, form) in self.repeating else ""

    def _select(self, instrument: str, instance: str) -> None:
        self._row = self._rows.setdefault((self._event, instrument, instance), {})

    def _set(self, item: str, value: str) -> None:
        if not self._form_depth:
            raise unplaced(f"the item on line {self._expat.CurrentLineNumber} is in no form")
        if item in self._datetimes and value[10:11] == "T" and value[:4].isdigit():
            value = value.replace("T", " ", 1)
        if self._row.setdefault(item, value) != value:
            raise InputError(
                f"The item {item!r} has two values in one form (line "
                f"{self._expat.CurrentLineNumber}), which a flat row cannot hold. Use read_odm."
            )
        self._fields[item] = None

    def _end_subject(self) -> None:
        rows = self._rows or {("", "", ""): {}}
        # ODM states these once, and REDCap's rows repeat them.
        shared = {c: row[c] for row in rows.values() for c in (DAG, SURVEY_ID) if row.get(c)}
        for event, instrument, instance in sorted(rows, key=lambda key: bool(key[2])):
            row = {self._id_field: self._subject or ""}
            if self._longitudinal:
                row[EVENT] = event
            if self.repeating:
                row[INSTRUMENT], row[INSTANCE] = instrument, instance
            self._out.append(row | shared | rows[event, instrument, instance])
        self._subject, self._rows, self._row = None, {}, {}
