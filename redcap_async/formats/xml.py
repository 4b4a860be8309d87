"""Guarded XML parsing that keeps values exact."""

from collections.abc import Mapping
from typing import Any, Generic, TypeVar
from xml.parsers.expat import ErrorString, ExpatError

from defusedxml.common import DefusedXmlException
from defusedxml.expatreader import DefusedExpatParser

from redcap_async.errors import InputError, LimitError, warn
from redcap_async.formats.base import MAX_CELL, MAX_XML_DEPTH, Row, cell_too_long
from redcap_async.formats.text import TextDecoder
from redcap_async.formats.xml_mending import Mender
from redcap_async.formats.xml_writing import ILLEGAL

T = TypeVar("T")
Attributes = dict[str, str]


class XmlParser(Generic[T]):
    """Base of the XML push parsers. Subclasses see elements and append to `_out`.

    Names keep their prefixes, since files in the wild often lack or misname namespaces.
    """

    def __init__(self, encoding: str | None = None, *, strict: bool = False) -> None:
        self._out: list[T] = []
        self._depth = 0
        self._decoder = TextDecoder(encoding, strict=strict)
        self._strict = strict
        self._mender = Mender(strict=strict)
        self._text: list[str] = []
        self._text_size = 0
        self._begun = False
        self._damaged = False
        guarded: Any = DefusedExpatParser()
        guarded.reset()
        self._expat = guarded._parser
        self._expat.buffer_text = True
        self._expat.specified_attributes = True  # none from a DOCTYPE
        self._expat.StartElementHandler = self._on_start
        self._expat.EndElementHandler = self._on_end
        self._expat.CharacterDataHandler = None

    def feed(self, data: bytes) -> list[T]:
        return self._parse(data, final=False)

    def close(self) -> list[T]:
        items = self._parse(b"", final=True)
        if self._damaged or self._mender.damaged:
            warn("Control characters that XML forbids were replaced with U+FFFD.")
        return items

    def _start(self, name: str, attributes: Attributes) -> None:
        raise NotImplementedError

    def _end(self, name: str) -> None:
        raise NotImplementedError

    def _collect_text(self) -> None:
        """Text costs a call for every indent, so it is gathered only where it is wanted."""
        self._text, self._text_size = [], 0
        self._expat.CharacterDataHandler = self._on_text

    def _collected_text(self) -> str:
        self._expat.CharacterDataHandler = None
        text, self._text = "".join(self._text), []
        return text

    def _on_text(self, text: str) -> None:
        self._text.append(text)
        self._text_size += len(text)
        if self._text_size > MAX_CELL:
            raise cell_too_long()

    def _on_start(self, name: str, attributes: Attributes) -> None:
        self._depth += 1
        if self._depth > MAX_XML_DEPTH:
            raise LimitError(
                f"The XML is nested past the limit of {MAX_XML_DEPTH} levels; it is not records."
            )
        self._start(name, attributes)

    def _on_end(self, name: str) -> None:
        self._end(name)
        self._depth -= 1

    def _parse(self, data: bytes, *, final: bool) -> list[T]:
        text = self._decoder.decode(data, final=final)
        if not self._begun:
            text = text.lstrip()
            self._begun = bool(text)
        if not self._strict:
            text, replaced = ILLEGAL.subn("\ufffd", text)
            self._damaged |= bool(replaced)
        try:
            self._expat.Parse(self._mender.feed(text, final=final), final)
        except DefusedXmlException:
            raise LimitError(
                "The XML declares entities or refers to other files, which is refused for "
                "safety. Remove its DOCTYPE."
            ) from None
        except ExpatError as error:
            raise InputError(
                f"The XML is cut short or malformed near line {error.lineno} "
                f"({ErrorString(error.code)}). Export it again."
            ) from None
        items, self._out = self._out, []
        return items


class RecordsXmlParser(XmlParser[Row]):
    """REDCap's plain `<records><item>` format."""

    def _start(self, name: str, attributes: Attributes) -> None:
        if self._depth == 2:
            self._row: Row = {}
        elif self._depth == 3:
            if name in self._row:
                raise InputError(f"An <item> has two elements named {name!r}. Remove one.")
            self._collect_text()
        elif self._depth > 3:
            raise InputError(f"<{name}> is nested inside a value. Escape it, or use CDATA.")

    def _end(self, name: str) -> None:
        if self._depth == 3:
            self._row[name] = self._collected_text()
        elif self._depth == 2:
            self._out.append(self._row)


def local(name: str) -> str:
    return name.rpartition(":")[2]


def by_local_name(attributes: Mapping[str, str]) -> Attributes:
    """A name keeps its prefix only where it would hide another."""
    named = {local(name): value for name, value in attributes.items()}
    if len(named) < len(attributes):
        named = {}
        for name in sorted(attributes, key=lambda name: ":" in name):
            named[name if local(name) in named else local(name)] = attributes[name]
    return named
