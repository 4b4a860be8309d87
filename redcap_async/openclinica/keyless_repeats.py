"""Items that come twice in one form. Unless their place repeats, the second overwrites."""

from typing import NamedTuple
from xml.etree.ElementTree import Element

from redcap_async.errors import InputError
from redcap_async.formats.odm.metadata import OdmMetadata
from redcap_async.formats.xml import by_local_name, local


class _Doubt(NamedTuple):
    item: str
    form: str
    group: str
    """Blank where a key fixes the row."""
    event: str
    """Blank unless the two are in separate events that have no key."""
    has_keys: bool
    """Then they are trusted, unless the design contradicts them."""


class KeylessRepeats:
    def __init__(self) -> None:
        self.doubts: dict[str, set[_Doubt]] = {}
        """By study."""
        # Each place's hash, to the number of the last event that had it, and its row's key.
        self._seen: dict[int, tuple[int, str | None]] = {}
        self._events = 0

    def look_at(self, study: str, subject: Element) -> None:
        who = subject.get("SubjectKey") or by_local_name(subject.attrib).get("StudySubjectID")
        for event in _children(subject, "StudyEventData"):
            self._events += 1
            for form in _children(event, "FormData"):
                for group in _children(form, "ItemGroupData"):
                    self._look_at_row(study, who, event, form.get("FormOID", ""), group)

    def _look_at_row(
        self, study: str, who: str | None, event: Element, form: str, group: Element
    ) -> None:
        event_oid, event_key = event.get("StudyEventOID", ""), event.get("StudyEventRepeatKey")
        group_oid, group_key = group.get("ItemGroupOID", ""), group.get("ItemGroupRepeatKey")
        items = [one.get("ItemOID", "") for one in group.iter("ItemData") if "Value" in one.attrib]
        for item in items:
            place = hash((study, who, event_oid, event_key or "1", form, group_oid, item))
            if earlier := self._seen.get(place):
                new_event = not event_key and earlier[0] != self._events
                has_keys = bool(group_key and earlier[1])
                if not has_keys or earlier[1] != group_key or new_event:
                    is_apart = items.count(item) == 1 and not (has_keys and earlier[1] == group_key)
                    self.doubts.setdefault(study, set()).add(
                        _Doubt(item, form, group_oid * is_apart, event_oid * new_event, has_keys)
                    )
            self._seen[place] = self._events, group_key

    def settle(self, study: str, design: OdmMetadata) -> None:
        for item, form, group, event, has_keys in sorted(self.doubts[study]):
            if event in design.events and design.events[event].repeating:
                continue
            if group and has_keys and group not in design.groups:
                continue
            if not group or not _repeats(group, form, design):
                raise InputError(
                    f"Nothing was sent: {item} in {form} has two values for one place, and the "
                    "study's design does not show that it repeats. Remove one or, if it does "
                    "repeat, give each its repeat key (group_repeat or event_repeat)."
                )


def _repeats(group: str, form: str, design: OdmMetadata) -> bool:
    if group in design.groups:
        return design.groups[group].repeating
    # Whichever of the form's groups is meant, if all of them repeat.
    others = design.forms[form].groups if form in design.forms else []
    return bool(others) and all(o in design.groups and design.groups[o].repeating for o in others)


def _children(element: Element, name: str) -> list[Element]:
    return [child for child in element if local(child.tag) == name]
