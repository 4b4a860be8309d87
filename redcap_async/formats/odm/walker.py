"""CDISC ODM from any system, as items and as audit entries and notes."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import count
from typing import Literal

from redcap_async.errors import InputError, warn
from redcap_async.formats.odm.items import SERIAL, OdmEntry, OdmItem, item_of
from redcap_async.formats.xml import Attributes, XmlParser, by_local_name, local

LEVELS = ("ClinicalData", "SubjectData", "StudyEventData", "FormData", "ItemGroupData")
_SECTIONS = ("ClinicalData", "ReferenceData")
_LEVEL_OF = {name: level for level, name in enumerate(LEVELS)}
_ENTRY_KINDS: dict[str, Literal["audit", "note"]] = {
    "AuditLog": "audit",
    "AuditRecord": "audit",
    "DiscrepancyNote": "note",
    "ChildNote": "note",
    "Annotation": "note",
}
_serials = count()


@dataclass(slots=True, repr=False)
class _Place:
    """Where in the study the walker is."""

    subject: str
    event: str
    form: str
    group: str
    event_repeat: str | None
    form_repeat: str | None
    group_repeat: str | None
    study: str
    participant_id: str | None
    removed: bool
    start_date: str | None
    status: str | None
    layout: str | None
    reason: str | None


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
        self._values: list[str] = []
        self._groups: list[Attributes] = []
        self._form: Attributes = {}
        self._latest: Attributes = {}
        self._item_text = ""
        self._looked_at: list[tuple[Attributes, Attributes, bool]] = [({}, {}, False)] * len(LEVELS)
        self._group_as_form: Attributes = {}
        self._has_removals = False
        self._section = ""
        self._has_items = self._has_reference_items = False

    def close(self) -> list[OdmItem | OdmEntry]:
        found = super().close()
        if self._has_reference_items and not self._has_items:
            raise unplaced("it has only ReferenceData, which belongs to no subject")
        if self._has_removals:
            warn(
                "The document has Remove transactions. What it stated earlier for those places is "
                "still given as live. Use a snapshot for the present state."
            )
        return found

    def _start(self, name: str, attributes: Attributes) -> None:
        if self._latest is self._item:  # its first child
            self._item_text = self._collected_text()
        self._latest = attributes
        if "TransactionType" in attributes:
            self._has_removals |= attributes["TransactionType"] == "Remove"
        if ":" in name:
            name = local(name)
        if self._depth == 1:
            check_root(name)
        elif name.startswith("ItemData"):
            self._start_item(name, attributes)
        elif name in _SECTIONS:
            self._section = name
            self._enter(0, attributes)
        elif not self._section:
            return
        elif name == "ItemGroupData":
            if not attributes.get("ItemGroupRepeatKey"):
                attributes[SERIAL] = str(next(_serials))
            self._groups.append(attributes)
            self._enter_groups()
        elif (level := _LEVEL_OF.get(name)) is not None:
            if name == "StudyEventData" and not attributes.get("StudyEventRepeatKey"):
                attributes[SERIAL] = str(next(_serials))
            self._form = attributes if name == "FormData" else {}
            self._enter(level, attributes)
        elif kind := _ENTRY_KINDS.get(name):
            self._open_entries.append(self._entry(kind, attributes))
        elif self._open_entries:
            for key, value in by_local_name(attributes).items():
                self._add_detail(key, value)
            self._collect_text()
        elif self._is_value(name):
            self._collect_text()
        elif name == "SiteRef":
            self._enter(1, self._parents[1] | attributes)

    def _end(self, name: str) -> None:
        if not self._section:
            return
        if self._item is not None and self._depth == self._item_depth:
            self._end_item(self._item)
            return
        name = local(name)
        if name in _SECTIONS:
            self._section = ""
        elif name == "ItemGroupData":
            self._groups.pop()
            self._enter_groups()
        elif (level := _LEVEL_OF.get(name)) is not None:
            self._form = {}
            self._enter(level, {})
        elif name in _ENTRY_KINDS:
            self._end_entry(self._open_entries.pop())
        elif self._open_entries:
            if (text := self._collected_text()).strip():
                self._add_detail(name, text)
        elif self._is_value(name):
            self._values.append(self._collected_text())

    def _is_value(self, name: str) -> bool:
        return name == "Value" and self._item is not None and self._depth == self._item_depth + 1

    def _add_detail(self, name: str, value: str) -> None:
        details, key, number = self._open_entries[-1].details, name, 1
        while key in details:
            number += 1
            key = f"{name} ({number})"
        details[key] = value

    def _end_entry(self, entry: OdmEntry) -> None:
        if self._open_entries:
            self._open_entries[-1].replies.append(entry)
        elif self._section == "ClinicalData":
            self._out.append(entry)
            if self._item is not None:
                self._item_entries += (entry,)

    def _enter(self, level: int, attributes: Attributes) -> None:
        self._parents = (*self._parents[:level], attributes, *self._parents[level + 1 :])
        self._place = None

    def _enter_groups(self) -> None:
        form, groups = self._form, self._groups
        if not form and len(groups) == 1 and self._latest is groups[0]:
            self._group_as_form = group_as_form(groups[0])
        if groups and not form and (len(groups) > 1 or self._parents[2]):
            outer, *groups = groups
            groups = groups or [{"ItemGroupOID": outer.get("ItemGroupOID", "")}]
            form = self._group_as_form
        group = groups[-1] if groups else {}
        if len(groups) > 1:
            keys = ".".join(one.get("ItemGroupRepeatKey", "1") for one in groups)
            group = group | {"ItemGroupRepeatKey": keys}
        self._parents, self._place = (*self._parents[:3], form, group), None

    def _here(self) -> _Place:
        for level, attributes in enumerate(self._parents):
            if self._looked_at[level][0] is not attributes:  # mostly, only the group is new
                self._looked_at[level] = attributes, (own := _named(attributes)), is_removed(own)
        _, (study, subject, event, form, group), removed = zip(*self._looked_at, strict=True)
        self._place = _Place(
            subject.get("SubjectKey", ""),
            event.get("StudyEventOID", ""),
            form.get("FormOID", ""),
            group.get("ItemGroupOID", ""),
            event.get("StudyEventRepeatKey"),
            form.get("FormRepeatKey"),
            group.get("ItemGroupRepeatKey", group.get("ItemGroupDataSeq")),
            study.get("StudyOID", ""),
            subject.get("StudySubjectID"),
            any(removed),
            event.get("StartDate"),
            form.get("WorkflowStatus") or form.get("Status"),
            form.get("FormLayoutOID"),
            form.get("ReasonForChangeForCompleteForms"),
        )
        return self._place

    def _start_item(self, name: str, attributes: Attributes) -> None:
        if not self._section or self._item is not None or "ItemOID" not in attributes:
            line = self._expat.CurrentLineNumber
            raise unplaced(f"the item on line {line} has no ItemOID, or is not where ODM puts one")
        self._item, self._item_depth = attributes, self._depth
        self._typed = name != "ItemData"
        self._collect_text()

    def _end_item(self, item: Attributes) -> None:
        entries, self._item_entries, self._item = self._item_entries, (), None
        text = self._collected_text() if self._latest is item else self._item_text
        value = item.get("Value")
        if self._values:
            value, self._values = joined_values(self._values, value), []
        elif value is None and (self._typed or text.strip()):
            value = text
        if not value and item.get("IsNull") == "Yes":
            value = None
        # Dataset-XML keeps the tables that are about no subject in ReferenceData.
        if self._section != "ClinicalData" and not is_dataset_row(self._parents[-1]):
            self._has_reference_items = True
            return
        self._has_items = True
        at = self._place or self._here()
        removed = at.removed or item.get("TransactionType") == "Remove"
        # fmt: off
        self._out.append(item_of(
            at.subject, at.event, at.form, at.group, item["ItemOID"], value,
            at.event_repeat, at.form_repeat, at.group_repeat, at.study, at.participant_id,
            entries, self._parents, item, removed, at.start_date, at.status, at.layout, at.reason,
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


def group_as_form(attributes: Attributes) -> Attributes:
    """ODM 2.0 has no FormData: its groups nest, and the outermost is the form."""
    return {name.replace("ItemGroup", "Form"): value for name, value in attributes.items()}


def _named(attributes: Attributes) -> Attributes:
    """By local name. OpenClinica's own meaning of a name comes before another vendor's."""
    if ":" not in "".join(attributes):
        return attributes
    own = {local(n): value for n, value in attributes.items() if n.startswith("OpenClinica:")}
    return by_local_name(attributes) | own


def is_removed(attributes: Mapping[str, str]) -> bool:
    """`attributes` are by local name."""
    return (
        attributes.get("Removed", "").lower() == "yes"
        or attributes.get("Archived", "").lower() == "yes"
        or attributes.get("Status", "").lower() in ("removed", "auto-removed")
        or attributes.get("TransactionType") == "Remove"
    )


def is_dataset_row(attributes: Mapping[str, str]) -> bool:
    return "ItemGroupDataSeq" in map(local, attributes)


def joined_values(values: list[str], attribute: str | None) -> str:
    """ODM 2.0 gives each choice of several its own Value. OpenClinica joins them with commas."""
    joined = ",".join(values)
    if attribute not in (None, joined) or (len(values) > 1 and joined.count(",") >= len(values)):
        raise unplaced("an item has several values that cannot be joined with commas")
    return joined


def unplaced(reason: str) -> InputError:
    return InputError(
        f"The document has values that cannot be placed: {reason}. Export it as ODM 1.3, with "
        "each value under its subject."
    )
