"""Each of a participant's items has one place, and the design says what the places are.

The server forces key 1 on what does not repeat, and lets a later value replace an earlier one. It
logs neither as a failure. So both are refused here. It also takes no key that skips a number, and
gives the next number to what has no key. So repeats are sent in order, and those with no key last.
"""

import math
import re
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from xml.etree.ElementTree import Element

from redcap_async.errors import InputError
from redcap_async.formats.xml import local
from redcap_async.openclinica.design import Design
from redcap_async.openclinica.imports.import_form import REMOVED

# From an OID to whether it repeats, or None if the design does not say.
Repeats = Callable[[str], bool | None]
_WHOLE_NUMBER = re.compile(r"0*([1-9][0-9]{0,8})(?:\.0+)?")


def arrange(subject: Element, design: Design) -> None:
    """Check a subject, and change it so that the server puts each item in its place."""
    subject[:] = [part for child in subject for part in _one_form_each(child, design)]
    _refuse_clashes(subject, design)
    _merge(subject, "StudyEvent", design.event_repeats, apart=partial(_apart, design=design))
    for event in _children(subject, "StudyEvent"):
        _merge(event, "Form", lambda _: False, apart=_steps(event, design).get)
        for form in _children(event, "Form"):
            form.attrib.pop("FormRepeatKey", None)
            _merge(form, "ItemGroup", partial(design.group_repeats, form=form.get("FormOID", "")))
    # Joining a Common event's elements may have brought the steps of a form together.
    subject[:] = [part for child in subject for part in _one_form_each(child, design)]


@lru_cache(maxsize=256)
def repeat_key(text: str) -> str:
    """Return a key in its one spelling, so that 1, 01 and 1.0 are seen to be the same."""
    if not text.strip():
        return ""
    if not (number := _WHOLE_NUMBER.fullmatch(text.strip())):
        raise InputError(
            "Nothing was sent: a repeat key must be a whole number from 1. Correct it."
        )
    return number[1]


def agree(element: Element, attributes: Mapping[str, str]) -> None:
    """Add attributes, which must not contradict those that the element has."""
    for name, text in attributes.items():
        if text and element.attrib.setdefault(name, text) != text:
            oid = element.get(local(element.tag).replace("Data", "OID"))
            raise InputError(
                f"Nothing was sent: items of one {oid} differ in their {local(name)}. Make them "
                "agree or, if they are of different visits, give each its event_repeat."
            )


def mixed_row(group: str) -> InputError:
    return InputError(f"A row of {group} has removed and live items. Make them agree.")


def _one_form_each(event: Element, design: Design) -> list[Element]:
    """The server takes only the first form of a Common event's element."""
    if not design.is_common(event.get("StudyEventOID", "")):
        return [event]
    parts = [event]
    for form in _children(event, "Form")[1:]:
        event.remove(form)
        parts.append(Element(event.tag, event.attrib))
        parts[-1].append(form)
    return parts


def _apart(event: Element, design: Design) -> object:
    """A Common event's forms keep their own elements, as do those of an event that may be one."""
    oid = event.get("StudyEventOID", "")
    if design.event_repeats(oid) is None:
        return event
    forms = _children(event, "Form") if design.is_common(oid) else []
    return forms[0].get("FormOID") if forms else None


def _steps(event: Element, design: Design) -> dict[Element, int]:
    """Number the elements of each form that a file states in steps, which cannot be joined.

    Each has its own status or reason for change, and goes as it stands if the rows stay in order.
    """
    forms: dict[str, list[Element]] = {}
    for form in _children(event, "Form"):
        forms.setdefault(form.get("FormOID", ""), []).append(form)
    numbers: dict[Element, int] = {}
    for oid, steps in forms.items():
        stated = {(name, text) for step in steps for name, text in step.items() if text}
        if len(dict(stated)) == len(stated):
            continue
        keys: dict[str, list[float]] = {}
        for row in (row for step in steps for row in _children(step, "ItemGroup")):
            if design.group_repeats(group := row.get("ItemGroupOID", ""), oid) is not False:
                keys.setdefault(group, []).append(float(row.get("ItemGroupRepeatKey", math.inf)))
        if all(own == sorted(own) for own in keys.values()):
            numbers |= {step: number for number, step in enumerate(steps)}
    return numbers


def _refuse_clashes(subject: Element, design: Design) -> None:
    rows: dict[tuple[object, ...], dict[str, tuple[str, bool]]] = {}
    for event in _children(subject, "StudyEvent"):
        visit = _place(event, "StudyEvent", design.event_repeats)
        for form in _children(event, "Form"):
            oid, _ = _place(form, "Form", lambda _: False)
            for row in _children(form, "ItemGroup"):
                place = _place(row, "ItemGroup", partial(design.group_repeats, form=oid))
                _fill(rows.setdefault((visit, oid, place), {}), row, oid)


def _place(element: Element, level: str, repeats: Repeats) -> tuple[str, object]:
    """Return its OID and its repeat, after putting its key in order.

    With no key, it counts as a new repeat only if the design says that it repeats.
    """
    oid, name = element.get(f"{level}OID", ""), f"{level}RepeatKey"
    if not (key := repeat_key(element.attrib.pop(name, ""))):
        return oid, element if repeats(oid) else "1"
    if key != "1" and repeats(oid) is False:
        raise InputError(
            f"Nothing was sent: {oid} does not repeat, so the server would put its repeat {key} "
            "over its first. Remove the repeat key, or use an event or a group that repeats."
        )
    element.set(name, key)
    return oid, key


def _fill(cells: dict[str, tuple[str, bool]], row: Element, form: str) -> None:
    """The same value twice under the same key is one statement. With no key it may mean two."""
    has_key = "ItemGroupRepeatKey" in row.attrib
    for item in row.findall("ItemData"):
        oid, value = item.get("ItemOID", ""), item.get("Value")
        if value is None:
            continue
        if oid not in cells:
            cells[oid] = value, has_key
        elif not has_key or cells[oid] != (value, True):
            raise InputError(
                f"Nothing was sent: {oid} in {form} has two values for one place. Remove one or, "
                "if the group or event repeats, give each its own repeat key (group_repeat or "
                "event_repeat)."
            )


def _merge(
    parent: Element,
    level: str,
    repeats: Repeats,
    apart: Callable[[Element], object] = lambda _: None,
) -> None:
    """Join the children that are of one place, unless `apart` tells them apart, and order them."""
    if len(children := _children(parent, level)) < 2:
        return
    kept: dict[tuple[object, ...], Element] = {}
    for child in children:
        oid, key = child.get(f"{level}OID", ""), child.get(f"{level}RepeatKey")
        repeat = "1" if repeats(oid) is False else key or child
        if (first := kept.setdefault((oid, repeat, apart(child)), child)) is not child:
            if first.get(REMOVED) != child.get(REMOVED) and level == "ItemGroup":
                raise mixed_row(oid)
            if "Remove" not in (first.get("TransactionType"), child.get("TransactionType")):
                child.attrib.pop("TransactionType", None)  # An Insert and an Update do not clash.
            agree(first, child.attrib)
            first.extend(child)
    oids = {oid: rank for rank, oid in enumerate(dict.fromkeys(place[0] for place in kept))}

    def order(place: tuple[object, ...]) -> tuple[int, float]:
        oid, repeat, _ = place
        return oids[oid], int(repeat) if isinstance(repeat, str) else math.inf

    others = [child for child in parent if local(child.tag) != f"{level}Data"]
    parent[:] = [*others, *(kept[place] for place in sorted(kept, key=order))]


def _children(element: Element, level: str) -> list[Element]:
    name = f"{level}Data"
    return [child for child in element if local(child.tag) == name]
