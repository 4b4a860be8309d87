"""One subject's ODM, put into the form that OpenClinica's import takes."""

import re
from xml.etree.ElementTree import Element

from redcap_async.formats.odm.walker import LEVELS, is_removed, joined_values, unplaced
from redcap_async.formats.xml import by_local_name, local

FORM_STATUSES = {
    "initial data entry": "initial data entry",
    **dict.fromkeys(("complete", "completed", "data entry complete"), "complete"),
}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DAY_FIRST = re.compile(rf"(\d\d)-({'|'.join(_MONTHS)})-(\d{{4}})", re.IGNORECASE)
REMOVED = "OpenClinica:Removed"


def make_importable(subject: Element) -> set[str]:
    """Changes it in place, and names what had to be left out."""
    losses: set[str] = set()

    def visit(element: Element, depth: int, removed: bool) -> None:
        name = local(element.tag)
        removed = removed or is_removed(by_local_name(element.attrib))
        if name == "StudyEventData":
            _mend_dates(element, losses)
        elif name == "FormData":
            _mend_status(element, losses)
        elif name == "ItemGroupData" and removed:
            element.attrib = {n: v for n, v in element.items() if local(n) != "Removed"}
            element.set(REMOVED, "Yes")
        for child in list(element):
            if not local(child.tag).startswith("ItemData"):
                visit(child, depth + 1, removed)
            elif name != "ItemGroupData" or depth != len(LEVELS) - 1:
                raise unplaced("OpenClinica takes an item only inside an event, a form and a group")
            elif child.get("TransactionType") == "Remove":
                losses.add("the removal of single items")
                element.remove(child)
            elif child.tag != "ItemData" or len(child) or child.text or child.get("IsNull"):
                _make_plain(child)

    visit(subject, 1, False)
    return losses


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
        if status in FORM_STATUSES:
            form.set("OpenClinica:Status", FORM_STATUSES[status])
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
