"""A study's design, from the definitions in a CDISC ODM document."""

from dataclasses import dataclass, field
from xml.etree.ElementTree import Element, SubElement

from redcap_async.formats.odm.walker import check_root
from redcap_async.formats.xml import Attributes, XmlParser, by_local_name, local


@dataclass(frozen=True, kw_only=True)
class EventDef:
    """A study's definition of an event."""

    oid: str
    name: str
    repeating: bool
    type: str
    """Scheduled, Unscheduled or Common."""
    forms: list[str]


@dataclass(frozen=True, kw_only=True)
class FormDef:
    """A study's definition of a form."""

    oid: str
    name: str
    groups: list[str]


@dataclass(frozen=True, kw_only=True)
class GroupDef:
    """A study's definition of a group of items."""

    oid: str
    name: str
    repeating: bool
    items: list[str]


@dataclass(frozen=True, kw_only=True)
class ItemDef:
    """A study's definition of an item."""

    oid: str
    name: str
    label: str
    data_type: str
    code_list: str | None
    multi_select: bool


@dataclass(frozen=True, kw_only=True, repr=False)
class OdmMetadata:
    """A study's definitions, each by its OID.

    Every definition has its `oid` and `name`, and names its parts by OID, in order.

    Attributes:
        events: Each has `repeating`, `forms`, and a `type` of Scheduled, Unscheduled or Common.
        forms: Each has `groups`.
        groups: Each has `repeating` and `items`.
        items: Each has `label`, `data_type`, `multi_select`, and the OID of any `code_list`.
        code_lists: Each list's codes, to their labels.
    """

    events: dict[str, EventDef] = field(default_factory=dict)
    forms: dict[str, FormDef] = field(default_factory=dict)
    groups: dict[str, GroupDef] = field(default_factory=dict)
    items: dict[str, ItemDef] = field(default_factory=dict)
    code_lists: dict[str, dict[str, str]] = field(default_factory=dict)
    # The OID of each Study element. In OpenClinica, those after the first are its sites.
    _studies: dict[str, None] = field(default_factory=dict, compare=False)

    def __repr__(self) -> str:
        return f"<OdmMetadata forms={len(self.forms)} items={len(self.items)}>"


class MetadataParser(XmlParser[OdmMetadata]):
    """Gives one result, at the end. An OID's first definition holds: a study precedes its sites."""

    def __init__(self) -> None:
        super().__init__()
        self._found = OdmMetadata()
        self._open: list[Element] = []

    def close(self) -> list[OdmMetadata]:
        super().close()
        return [self._found]

    def _start(self, name: str, attributes: Attributes) -> None:
        name = local(name)
        if self._depth == 1:
            check_root(name)
        elif self._open:
            self._open.append(SubElement(self._open[-1], name, by_local_name(attributes)))
            self._collect_text()
        elif name == "Study" and attributes.get("OID"):
            self._found._studies[attributes["OID"]] = None
        elif name == "MetaDataVersion":
            self._open.append(Element(name))

    def _end(self, name: str) -> None:
        if self._open:
            element = self._open.pop()
            element.text = self._collected_text().strip()
            if len(self._open) == 1:
                self._define(element)
                self._open[0].clear()

    def _define(self, element: Element) -> None:
        found, oid, name = self._found, element.get("OID", ""), element.get("Name", "")
        repeating = element.get("Repeating", "No") != "No"
        if element.tag == "StudyEventDef":
            kind, forms = element.get("Type", ""), _parts(element, "Form")
            event = EventDef(oid=oid, name=name, repeating=repeating, type=kind, forms=forms)
            found.events.setdefault(oid, event)
        elif element.tag == "FormDef":
            form = FormDef(oid=oid, name=name, groups=_parts(element, "ItemGroup"))
            found.forms.setdefault(oid, form)
        elif element.tag == "ItemGroupDef":
            group = GroupDef(oid=oid, name=name, repeating=repeating, items=_parts(element, "Item"))
            found.groups.setdefault(oid, group)
        elif element.tag == "ItemDef":
            found.items.setdefault(oid, _item(element))
        elif element.tag in ("CodeList", "MultiSelectList"):
            found.code_lists.setdefault(oid or element.get("ID", ""), _codes(element))


def _parts(element: Element, kind: str) -> list[str]:
    def order(reference: Element) -> float:
        number = reference.get("OrderNumber", "")
        return int(number) if number.isdecimal() else float("inf")

    references = sorted(element.findall(f"{kind}Ref"), key=order)
    return list(dict.fromkeys(reference.get(f"{kind}OID", "") for reference in references))


def _item(element: Element) -> ItemDef:
    several = [one.get("MultiSelectListID") for one in element.findall("MultiSelectListRef")]
    single = [one.get("CodeListOID") for one in element.findall("CodeListRef")]
    label = element.findtext("Question/TranslatedText") or element.findtext(".//TranslatedText")
    return ItemDef(
        oid=element.get("OID", ""),
        name=element.get("Name", ""),
        label=label or element.get("Comment") or element.get("Name", ""),
        data_type=element.get("DataType", "text"),
        code_list=next(iter(several + single), None),
        multi_select=bool(several),
    )


def _codes(element: Element) -> dict[str, str]:
    return {
        code: choice.findtext("Decode/TranslatedText") or code
        for choice in element
        if (code := choice.get("CodedValue", choice.get("CodedOptionValue")))
    }
