"""CDISC ODM from any system, as items and as audit entries and notes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from redcap_async.errors import InputError
from redcap_async.formats.xml import Attributes, XmlParser, by_local_name, local

LEVELS = ("ClinicalData", "SubjectData", "StudyEventData", "FormData", "ItemGroupData")
_LEVEL_OF = {name: level for level, name in enumerate(LEVELS)}
_ENTRY_KINDS: dict[str, Literal["audit", "note"]] = {
    "AuditLog": "audit",
    "AuditRecord": "audit",
    "DiscrepancyNote": "note",
    "ChildNote": "note",
    "Annotation": "note",
}


@dataclass(frozen=True, kw_only=True, slots=True, repr=False)
class OdmEntry:
    """An audit entry or a note. Keys below the level that it belongs to are blank."""

    kind: Literal["audit", "note"]
    subject: str
    event: str
    event_repeat: str | None
    form: str
    form_repeat: str | None
    group: str
    group_repeat: str | None
    item: str
    details: dict[str, str]
    """Its attributes, and the text and attributes of its children, by name."""
    replies: list["OdmEntry"]
    """The thread under a discrepancy note."""

    def __repr__(self) -> str:
        return f"<OdmEntry {self.kind} item={self.item!r}>"


@dataclass(frozen=True, slots=True, repr=False)
class OdmItem:
    """One value, and the keys that say where it belongs. `value` is None for a null."""

    subject: str
    event: str
    form: str
    group: str
    item: str
    value: str | None
    event_repeat: str | None = None
    form_repeat: str | None = None
    group_repeat: str | None = None
    study: str = ""
    participant_id: str | None = None
    """OpenClinica's Participant ID; `subject` is the OID."""
    entries: tuple[OdmEntry, ...] = ()
    """The item's own audit entries and notes."""
    # The attributes of the enclosing elements, so that dates and statuses can be written back.
    _parents: tuple[Mapping[str, str], ...] = field(default=(), compare=False)

    def __repr__(self) -> str:
        return f"<OdmItem form={self.form!r} item={self.item!r}>"


class _Place(NamedTuple):
    subject: str
    event: str
    form: str
    group: str
    event_repeat: str | None
    form_repeat: str | None
    group_repeat: str | None
    study: str
    participant_id: str | None


class OdmWalker(XmlParser[OdmItem | OdmEntry]):
    """Every subject's items, and every audit entry and note, in document order."""

    def __init__(self, encoding: str | None = None, *, strict: bool = False) -> None:
        super().__init__(encoding, strict=strict)
        self._parents: tuple[Attributes, ...] = ({},) * len(LEVELS)
        self._place: _Place | None = None
        self._item: Attributes | None = None
        self._item_depth = 0
        self._typed = False
        self._item_entries: tuple[OdmEntry, ...] = ()
        self._open_entries: list[OdmEntry] = []
        self._in_clinical_data = False

    def _start(self, name: str, attributes: Attributes) -> None:
        if ":" in name:
            name = local(name)
        if not self._in_clinical_data:
            if self._depth == 1:
                check_root(name)
            if name != "ClinicalData":
                return
            self._in_clinical_data = True
        if name.startswith("ItemData"):
            self._item, self._item_depth = attributes, self._depth
            self._typed = name != "ItemData"
            if self._typed:
                self._collect_text()
        elif (level := _LEVEL_OF.get(name)) is not None:
            self._enter(level, attributes)
        elif kind := _ENTRY_KINDS.get(name):
            self._open_entries.append(self._entry(kind, attributes))
        elif self._open_entries:
            self._open_entries[-1].details.update(by_local_name(attributes))
            self._collect_text()

    def _end(self, name: str) -> None:
        if not self._in_clinical_data:
            return
        if self._item is not None and self._depth == self._item_depth:
            self._end_item(self._item)
            return
        name = local(name)
        if (level := _LEVEL_OF.get(name)) is not None:
            self._enter(level, {})
            self._in_clinical_data = level > 0
        elif name in _ENTRY_KINDS:
            entry = self._open_entries.pop()
            if self._open_entries:
                self._open_entries[-1].replies.append(entry)
                return
            self._out.append(entry)
            if self._item is not None:
                self._item_entries += (entry,)
        elif self._open_entries and (text := self._collected_text()).strip():
            self._open_entries[-1].details[name] = text

    def _enter(self, level: int, attributes: Attributes) -> None:
        self._parents = (*self._parents[:level], attributes, *self._parents[level + 1 :])
        self._place = None

    def _here(self) -> _Place:
        study, subject, event, form, group = self._parents
        self._place = _Place(
            subject.get("SubjectKey", ""),
            event.get("StudyEventOID", ""),
            form.get("FormOID", ""),
            group.get("ItemGroupOID", ""),
            event.get("StudyEventRepeatKey"),
            form.get("FormRepeatKey"),
            group.get("ItemGroupRepeatKey"),
            study.get("StudyOID", ""),
            by_local_name(subject).get("StudySubjectID"),
        )
        return self._place

    def _end_item(self, item: Attributes) -> None:
        value = self._collected_text() if self._typed else item.get("Value")
        if not value and item.get("IsNull") == "Yes":
            value = None
        subject, event, form, group, event_at, form_at, group_at, study, participant = (
            self._place or self._here()
        )
        entries, self._item_entries, self._item = self._item_entries, (), None
        name, parents = item.get("ItemOID", ""), self._parents
        # fmt: off
        self._out.append(OdmItem(
            subject, event, form, group, name, value,
            event_at, form_at, group_at, study, participant, entries, parents,
        ))
        # fmt: on

    def _entry(self, kind: Literal["audit", "note"], attributes: Attributes) -> OdmEntry:
        at = self._place or self._here()
        return OdmEntry(
            kind=kind,
            subject=at.subject,
            event=at.event,
            event_repeat=at.event_repeat,
            form=at.form,
            form_repeat=at.form_repeat,
            group=at.group,
            group_repeat=at.group_repeat,
            item=(self._item or {}).get("ItemOID", ""),
            details=by_local_name(attributes),
            replies=[],
        )


def check_root(name: str) -> None:
    if name != "ODM":
        raise InputError(f"The root element is <{name}>, not <ODM>. Use a CDISC ODM file.")
