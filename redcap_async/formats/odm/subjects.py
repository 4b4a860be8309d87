"""ODM one subject at a time, for documents that are written out again."""

import re
from collections.abc import Mapping
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement

from redcap_async.formats.odm.walker import check_root, unplaced
from redcap_async.formats.odm.writer import ODM_NAMESPACE
from redcap_async.formats.xml import Attributes, XmlParser, local
from redcap_async.formats.xml_writing import escape, tag

_OPENCLINICA = "http://www.openclinica.org/ns/odm_ext_v130/v3.1"
_IS_PLAIN = re.compile(r"[A-Za-z0-9_ .,:/()+-]*").fullmatch
DOCUMENT_END = b"</ClinicalData>\n</ODM>\n"


class Subject(NamedTuple):
    """One subject's element, with all that it holds."""

    study: str
    element: Element
    namespaces: Mapping[str, str] = {}


class SubjectParser(XmlParser[Subject]):
    """Names keep their prefixes, and `namespaces` has the declarations that they need."""

    def __init__(self, *, strict: bool = False) -> None:
        super().__init__(strict=strict)
        self._namespaces: Attributes = {}
        self._study = ""
        self._is_clinical = True
        self._open: list[Element] = []

    def _start(self, name: str, attributes: Attributes) -> None:
        if self._open:
            if not len(parent := self._open[-1]) and (text := self._collected_text()).strip():
                parent.text = text
            self._open.append(SubElement(self._open[-1], name, attributes))
            self._collect_text()
        elif local(name) == "SubjectData":
            self._open.append(Element(name, attributes))
        elif local(name) == "ReferenceData":
            self._is_clinical = False
        elif self._is_clinical and local(name).startswith("ItemData"):
            raise unplaced(f"the item on line {self._expat.CurrentLineNumber} is under no subject")
        elif self._depth == 1 or local(name) == "ClinicalData":
            if self._depth == 1:
                check_root(local(name))
            self._study, self._is_clinical = attributes.get("StudyOID", ""), True
            declared = {key: uri for key, uri in attributes.items() if key.startswith("xmlns:")}
            self._namespaces = self._namespaces | declared

    def _end(self, name: str) -> None:
        if self._open:
            element, text = self._open.pop(), self._collected_text()
            element.text = element.text if len(element) else text
            if not self._open:
                self._out.append(Subject(self._study, element, self._namespaces))


def document_start(namespaces: Mapping[str, str], created: str) -> bytes:
    root = {"xmlns": ODM_NAMESPACE, "xmlns:OpenClinica": _OPENCLINICA, **namespaces}
    root |= {"ODMVersion": "1.3", "FileOID": created, "FileType": "Snapshot"}
    lines = (
        '<?xml version="1.0" encoding="UTF-8"?>',
        tag("ODM", root | {"CreationDateTime": created}),
    )
    return as_ascii("".join(line + "\n" for line in lines))


def clinical_data_start(study: str, namespaces: Mapping[str, str]) -> bytes:
    attributes = {"StudyOID": study, "MetaDataVersionOID": "null", **namespaces}
    return as_ascii(tag("ClinicalData", attributes) + "\n")


def subject_bytes(element: Element) -> bytes:
    return as_ascii(_text_of(element) + "\n")


def as_ascii(text: str) -> bytes:
    """OpenClinica reads an upload in its own default charset, and joins its lines."""
    return text.encode("ascii", "xmlcharrefreplace")


def _text_of(element: Element) -> str:
    empty = not len(element) and not element.text
    if _IS_PLAIN("".join(element.attrib.values())):  # Most are, and escaping is most of the cost.
        pairs = "".join([f' {name}="{text}"' for name, text in element.items()])
        start = f"<{element.tag}{pairs}{'/' if empty else ''}>"
    else:
        start = tag(element.tag, element.attrib, empty=empty)
    if empty:
        return start
    return f"{start}{escape(element.text or '')}{''.join(map(_text_of, element))}</{element.tag}>"
