"""One subject's ODM, put into the form that OpenClinica's import takes."""

import re
from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement

from redcap_async.errors import InputError
from redcap_async.formats.odm.items import OdmItem
from redcap_async.formats.odm.subjects import Subject
from redcap_async.formats.odm.walker import LEVELS, is_removed, joined_values, unplaced
from redcap_async.formats.xml import by_local_name, local
from redcap_async.values.spelling import to_text

_FORM_STATUSES = {
    "initial data entry": "initial data entry",
    **dict.fromkeys(("complete", "completed", "data entry complete"), "complete"),
}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DAY_FIRST = re.compile(rf"(\d\d)-({'|'.join(_MONTHS)})-(\d{{4}})", re.IGNORECASE)
_REMOVED = "OpenClinica:Removed"


def subject_of(items: Sequence[OdmItem]) -> tuple[Subject, set[str]]:
    """From one participant's items. Also names what they hold that an import cannot carry."""
    first, losses = items[0], set()
    names = {"SubjectKey": first.subject, "OpenClinica:StudySubjectID": first.participant_id}
    if not any(names.values()):
        raise InputError("Each item needs a subject (the OID) or a participant_id.")
    subject = Element("SubjectData", {key: value for key, value in names.items() if value})
    made: dict[tuple[object, ...], Element] = {}
    for item in items:
        own = item._attributes or {}
        if own.get("TransactionType") == "Remove":  # marking its row would delete the others
            losses.add("the removal of single items")
            continue
        losses.update(
            "queries" if entry.kind == "note" else "audit entries" for entry in item.entries
        )
        group = _group_for(item, subject, made)
        if len(group) and item.removed != (_REMOVED in group.attrib):
            raise InputError(f"A row of {item.group} has removed and live items. Make them agree.")
        if item.removed:
            group.set(_REMOVED, "Yes")
        element = SubElement(group, "ItemData", ItemOID=item.item)
        text = _text(item.value, item.item)  # blank for NaN too, which must not erase
        if text or isinstance(item.value, str) or own.get("IsNull") == "Yes":
            element.set("Value", text)
    return Subject(first.study, subject), losses


def _group_for(item: OdmItem, parent: Element, made: dict[tuple[object, ...], Element]) -> Element:
    form = {
        "Status": item.form_status,
        "FormLayoutOID": item.form_layout,
        "ReasonForChangeForCompleteForms": item.reason_for_change,
    }
    if not item._parents and item.form_status and item.form_status.lower() not in _FORM_STATUSES:
        raise InputError('form_status must be "initial data entry" or "complete".')
    was_read = item._parents[2:] or [None] * 3
    end = by_local_name(was_read[0] or {}).get("EndDate")
    event = {"StartDate": item.event_start_date, "EndDate": end}
    levels: tuple[tuple[str, str, str | None, dict[str, str | None]], ...] = (
        ("StudyEvent", item.event, item.event_repeat, event),
        ("Form", item.form, item.form_repeat, form),
        ("ItemGroup", item.group, item.group_repeat, {}),
    )
    for (level, oid, repeat, extras), read in zip(levels, was_read, strict=True):
        # Siblings with no repeat key are separate repeats, and must stay apart.
        key = (id(parent), oid, repeat, None if repeat else id(read))
        again = level == "ItemGroup" and not repeat and _has(made.get(key), item.item)
        if key not in made or again:
            made[key] = SubElement(parent, f"{level}Data", {f"{level}OID": oid})
            if repeat:
                made[key].set(f"{level}RepeatKey", str(repeat))
        parent = made[key]
        for name, given in extras.items():
            text = _text(given, name)
            if text and parent.attrib.setdefault(f"OpenClinica:{name}", text) != text:
                raise InputError(
                    f"Items of one {oid} differ in their {name}. Make them agree or, if they "
                    "are of different visits, give each its event_repeat."
                )
    return parent


def _has(group: Element | None, item: str) -> bool:
    return group is not None and any(child.get("ItemOID") == item for child in group)


def _text(value: object, name: str) -> str:
    try:
        return to_text(value)
    except TypeError as error:
        raise InputError(f"{name}: {error} Give it as text.") from None


def make_importable(subject: Element) -> set[str]:
    """Changes it in place, and names what had to be left out."""
    losses: set[str] = set()

    def visit(element: Element, depth: int, removed: bool) -> None:
        name = local(element.tag)
        removed = removed or is_removed(by_local_name(element.attrib))
        if name == "StudyEventData":
            _mend_dates(element, losses)
            _check_forms(element)
        elif name == "FormData":
            _mend_status(element, losses)
        elif name == "ItemGroupData" and removed:
            element.attrib = {n: v for n, v in element.items() if local(n) != "Removed"}
            element.set(_REMOVED, "Yes")
        for child in list(element):
            if not local(child.tag).startswith("ItemData"):
                visit(child, depth + 1, removed)
            elif name != "ItemGroupData" or depth != len(LEVELS) - 1:
                raise unplaced("OpenClinica takes an item only inside an event, a form and a group")
            elif child.get("TransactionType") == "Remove":
                losses.add("the removal of single items")
                element.remove(child)
            else:
                _make_plain(child)

    visit(subject, 1, False)
    return losses


def _check_forms(event: Element) -> None:
    """OpenClinica's forms do not repeat."""
    keys: dict[str, str] = {}
    for form in (child for child in event if local(child.tag) == "FormData"):
        oid, key = form.get("FormOID", ""), form.attrib.pop("FormRepeatKey", "1")
        if keys.setdefault(oid, key) != key:
            raise InputError(
                f"Nothing was sent: {oid} repeats within one event, and in OpenClinica the second "
                "would overwrite the first. Make them repeats of the event or of a group."
            )


def _mend_dates(event: Element, losses: set[str]) -> None:
    for name, text in event.items():
        if local(name) in ("StartDate", "EndDate"):
            if found := _DAY_FIRST.match(text):
                month = _MONTHS.index(found[2].lower()) + 1
                text = f"{found[3]}-{month:02}-{found[1]}{text[found.end() :]}"
            if re.match(r"\d{4}-\d\d-\d\d(?:[ T]|$)", text):
                event.set(name, text[:10])
                if re.search("[1-9]", text[10:]):
                    losses.add("events' times of day")


def _mend_status(form: Element, losses: set[str]) -> None:
    given = {local(name): name for name in form.attrib}
    name = given.get("WorkflowStatus") or given.get("Status")
    if name and (status := form.attrib.pop(name).lower()):
        form.attrib.pop(given.get("Status", ""), None)
        if status in _FORM_STATUSES:
            form.set("OpenClinica:Status", _FORM_STATUSES[status])
        else:
            losses.add("form statuses other than initial data entry and complete")


def _make_plain(item: Element) -> None:
    """The server skips typed items in silence. One with no Value leaves what is stored alone."""
    values = [child for child in item if local(child.tag) == "Value"]
    text = item.text or ""
    if values:
        item.set("Value", joined_values([one.text or "" for one in values], item.get("Value")))
        item[:] = [child for child in item if child not in values]
    elif local(item.tag) != "ItemData" or text.strip():
        item.attrib.setdefault("Value", text)
    if item.attrib.pop("IsNull", None) == "Yes":
        item.attrib.setdefault("Value", "")
    item.tag, item.text = "ItemData", None
