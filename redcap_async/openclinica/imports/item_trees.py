"""One participant's items, as the SubjectData element that a file would have for them."""

from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import groupby, pairwise
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement

from redcap_async.errors import InputError
from redcap_async.formats.odm.items import SERIAL, OdmItem
from redcap_async.formats.xml import local
from redcap_async.openclinica.cells import key_of, text_of
from redcap_async.openclinica.design import Design
from redcap_async.openclinica.imports.import_form import FORM_STATUSES, REMOVED
from redcap_async.openclinica.imports.places import agree, mixed_row, repeat_key


class Statement(NamedTuple):
    """What one item says, as text. A serial tells apart elements that were read with no key."""

    event: str
    event_key: str
    event_serial: str
    form: str
    form_key: str
    group: str
    group_key: str
    group_serial: str
    item: str
    value: str | None
    removed: bool
    details: tuple[str, ...]
    """The texts of `_EVENT_DETAILS`, and then of `_FORM_DETAILS`."""


_FLAGS = {
    **dict.fromkeys(("1", "true", "yes"), True),
    **dict.fromkeys(("", "0", "false", "no"), False),
}
_EVENT_DETAILS = ("OpenClinica:StartDate", "OpenClinica:EndDate")
_FORM_DETAILS = (
    "OpenClinica:Status",
    "OpenClinica:FormLayoutOID",
    "OpenClinica:ReasonForChangeForCompleteForms",
)


def statement_of(item: OdmItem, losses: set[str]) -> Statement | None:
    """Add to `losses` what the item holds that an import cannot carry."""
    own = item._attributes or {}
    if own.get("TransactionType") == "Remove":  # Marking its row would delete the others.
        losses.add("the removal of single items")
        return None
    for entry in item.entries:
        losses.add("queries" if entry.kind == "note" else "audit entries")
    status = text_of(item.form_status, "form_status")
    if status and not item._parents and status.lower() not in FORM_STATUSES:
        raise InputError('form_status must be "initial data entry" or "complete".')
    event, _, group = item._parents[2:] or ({}, {}, {})
    oid = key_of(item.item, "item")
    text = text_of(item.value, oid)  # It is blank for NaN too, which must not erase.
    is_stated = text or isinstance(item.value, str) or own.get("IsNull") == "Yes"
    details = (
        text_of(item.event_start_date, "event_start_date"),
        _end_date(event) if event else "",
        status,
        key_of(item.form_layout, "form_layout"),
        text_of(item.reason_for_change, "reason_for_change"),
    )
    return Statement(
        key_of(item.event, "event"),
        repeat_key(key_of(item.event_repeat, "event_repeat")),
        event.get(SERIAL, ""),
        key_of(item.form, "form"),
        key_of(item.form_repeat, "form_repeat"),
        key_of(item.group, "group"),
        repeat_key(key_of(item.group_repeat, "group_repeat")),
        group.get(SERIAL, ""),
        oid,
        text if is_stated else None,
        item.removed is not False and _is_true(item.removed),
        details,
    )


def _end_date(event: Mapping[str, str]) -> str:
    return next((date for name, date in event.items() if local(name) == "EndDate"), "")


def _is_true(cell: object) -> bool:
    """To Python, NaN and the "0" of an exported table are true, which here would delete a row."""
    text = text_of(cell, "removed").strip().lower()
    if text not in _FLAGS:
        raise InputError("Nothing was sent: removed must be True or False. Correct it.")
    return _FLAGS[text]


def tree_of(statements: list[Statement], design: Design, guessed: set[str]) -> Element:
    """Add to `guessed` the forms in which the items' order could be read in another way."""
    events: dict[tuple[str, ...], list[Statement]] = {}
    for one in statements:
        form = one.form if design.is_common(one.event) else ""
        events.setdefault((one.event, one.event_key, one.event_serial, form), []).append(one)
    subject = Element("SubjectData")
    for (oid, key, _, _), own in events.items():
        is_log = design.is_common(oid) and design.event_repeats(oid) and not key
        visits = _repeats(own, [_slot(one, design) for one in own], guessed) if is_log else [own]
        for visit in visits:
            _add_event(subject, visit, design, guessed)
    return subject


def _slot(one: Statement, design: Design) -> tuple[str, ...] | None:
    """Return the item's place in its form, or None if each such item starts a row of its own."""
    if not design.group_repeats(one.group, one.form):
        return one.group, one.item
    return (one.group, one.group_key, one.item) if one.group_key else None


def _repeats(
    statements: list[Statement], slots: Sequence[object], guessed: set[str]
) -> list[list[Statement]]:
    """Cut items that have no key into repeats. One ends where a slot would be filled again.

    That is right only if the items come one repeat after another. It shows in that all repeats
    begin with the same item, in that none has an item that the one before it lacks, or in that
    they read like a table's rows. Even so, where repeats differ in their items, an item may belong
    to the repeat before or after the one that it is put in.
    """
    repeats: list[list[Statement]] = [[]]
    filled: list[set[object]] = [set()]
    for one, slot in zip(statements, slots, strict=True):
        if slot is not None and slot in filled[-1]:
            repeats.append([])
            filled.append(set())
        repeats[-1].append(one)
        filled[-1].add(slot)
    begin_alike = len({repeat[0].item for repeat in repeats}) == 1
    never_grow = None not in slots and all(later <= first for first, later in pairwise(filled))
    if not (begin_alike or never_grow or (None not in slots and _are_rows(repeats))):
        raise InputError(
            f"Nothing was sent: items of {statements[0].form} come several times with no repeat "
            "key, and their order does not show which belong together. Give each its event_repeat "
            "or group_repeat, or list them one repeat after another, each from the same item."
        )
    if len({frozenset(one.item for one in repeat) for repeat in repeats}) > 1:
        guessed.add(statements[0].form)
    return repeats


def _are_rows(repeats: list[list[Statement]]) -> bool:
    """Whether all keep to one order of items, and are not listed one column after another."""
    runs = [item for item, _ in groupby(one.item for repeat in repeats for one in repeat)]
    if len(runs) == len(set(runs)):
        return False
    columns: TopologicalSorter[str] = TopologicalSorter()
    for repeat in repeats:
        for earlier, later in pairwise(repeat):
            columns.add(later.item, earlier.item)
    try:
        columns.prepare()
    except CycleError:
        return False
    return True


def _add_event(
    subject: Element, statements: list[Statement], design: Design, guessed: set[str]
) -> None:
    event = _add(subject, "StudyEvent", statements[0].event, statements[0].event_key)
    forms: dict[tuple[str, str], list[Statement]] = {}
    for one in statements:
        forms.setdefault((one.form, one.form_key), []).append(one)
    for (oid, key), own in forms.items():
        form = _add(event, "Form", oid, key)
        for details in dict.fromkeys(one.details for one in own):
            agree(event, dict(zip(_EVENT_DETAILS, details[:2], strict=True)))
            agree(form, dict(zip(_FORM_DETAILS, details[2:], strict=True)))
        groups: dict[tuple[str, str, str], list[Statement]] = {}
        for one in own:
            groups.setdefault((one.group, one.group_key, one.group_serial), []).append(one)
        for (group, row_key, _), cells in groups.items():
            has_rows = not row_key and design.group_repeats(group, oid)
            rows = _repeats(cells, [one.item for one in cells], guessed) if has_rows else [cells]
            for row in rows:
                _add_row(form, row)


def _add_row(form: Element, statements: list[Statement]) -> None:
    first = statements[0]
    row = _add(form, "ItemGroup", first.group, first.group_key)
    if first.removed:
        row.set(REMOVED, "Yes")
    for one in statements:
        if one.removed != first.removed:
            raise mixed_row(one.group)
        element = SubElement(row, "ItemData", ItemOID=one.item)
        if one.value is not None:
            element.set("Value", one.value)


def _add(parent: Element, level: str, oid: str, key: str) -> Element:
    element = SubElement(parent, f"{level}Data", {f"{level}OID": oid})
    if key:
        element.set(f"{level}RepeatKey", key)
    return element
