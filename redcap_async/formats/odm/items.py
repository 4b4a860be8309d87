"""What ODM holds, as users get it: items, audit entries and notes."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, fields, make_dataclass
from typing import Any, Literal

# Among the attributes of an event or a group that was read with no repeat key, this one tells it
# from all others. No attribute in a document can have such a name.
SERIAL = "#"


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
    """One value, and the keys that say where it belongs.

    Make one with `OdmItem(subject, event, form, group, item, value)`, and give the rest by keyword.

    In an import, a `value` of "" erases and None changes nothing. An item that was read with
    `IsNull="Yes"` has None, and still erases.

    Attributes:
        subject: The participant's OID.
        event: The event's OID.
        form: The form's OID.
        group: The item group's OID.
        item: The item's OID.
        value: The value, as text.
        event_repeat: Which repeat of the event.
        form_repeat: Which repeat of the form.
        group_repeat: Which row of a repeating group.
        study: The OID of the study or site.
        participant_id: OpenClinica's Participant ID.
        entries: The item's own audit entries and notes.
        removed: Whether its row, or something that holds the row, is deleted or archived.
        event_start_date: An import needs it for a visit that is not yet scheduled.
        form_status: An import takes "initial data entry" or "complete".
        form_layout: The form's version.
        reason_for_change: For a change to a form that is complete.
    """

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
    entries: tuple[OdmEntry, ...] = ()
    # The attributes of the enclosing elements, so that dates and statuses can be written back.
    _parents: tuple[Mapping[str, str], ...] = field(default=(), compare=False)
    _attributes: Mapping[str, str] | None = field(default=None, compare=False)
    _: KW_ONLY
    removed: bool = False
    event_start_date: str | None = field(default=None, compare=False)
    form_status: str | None = field(default=None, compare=False)
    form_layout: str | None = field(default=None, compare=False)
    reason_for_change: str | None = field(default=None, compare=False)

    def __repr__(self) -> str:
        return f"<OdmItem form={self.form!r} item={self.item!r}>"


_Unfrozen = make_dataclass("_Unfrozen", [one.name for one in fields(OdmItem)], slots=True)


def item_of(*values: object) -> OdmItem:
    """From all its fields in order. A frozen class's own __init__ was a third of parsing time."""
    item: Any = _Unfrozen(*values)
    item.__class__ = OdmItem
    frozen: OdmItem = item
    return frozen
