"""Guarded XML parsing that keeps values exact, and escaping for writers."""

import re
import sys
from collections.abc import Mapping
from typing import Any, Generic, TypeVar
from xml.parsers.expat import ErrorString, ExpatError

from defusedxml.common import DefusedXmlException
from defusedxml.expatreader import DefusedExpatParser

from redcap_async.errors import InputError, LimitError, warn
from redcap_async.formats.base import MAX_CELL, MAX_XML_DEPTH, Row, cell_too_long
from redcap_async.formats.text import TextDecoder

T = TypeVar("T")
Attributes = dict[str, str]

_ILLEGAL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_SECTION = re.compile(r"<(?:!\[CDATA\[|!--|\?)")
_SECTION_END = {"<![CDATA[": "]]>", "<!--": "-->", "<?": "?>"}
_TAG = re.compile(r"""<[^<>"']*+(?:(?:"[^"<]*+"|'[^'<]*+')[^<>"']*+)*+>""")
_MAYBE_RAW_BREAK = re.compile(r"""=\s*+(?:"[^"<\n\r\t]*+[\n\r\t]|'[^'<\n\r\t]*+[\n\r\t])""")
_ODD_REFERENCE = re.compile(r"&#(?!(?:9|1[03]|3[2-9]|[4-9]\d|[1-9]\d{2,3});)")
_REFERENCES = re.compile(r"(?:&#(?:\d{1,8}|x[0-9A-Fa-f]{1,8});)+")
_LONGEST_PAIR = 24
_EXTERNAL_DTD = re.compile(r"""(<!DOCTYPE\s+\S+)\s+(?:SYSTEM|PUBLIC)(?:\s+(?:"[^"]*"|'[^']*'))+""")
_VALUE = re.compile(r""""[^"]*"|'[^']*'""")
_BREAKS = str.maketrans({"\n": "&#10;", "\r": "&#13;", "\t": "&#9;"})
_ESCAPES = _BREAKS | str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;"})


class _Mender:
    """Rewrites what REDCap and OpenClinica write, and a conforming parser would alter or refuse.

    That is raw line breaks in attributes, CRs in CDATA, and references to surrogates or controls.
    """

    def __init__(self, *, strict: bool) -> None:
        self.damaged = False
        self._strict = strict
        self._held: list[str] = []
        self._size = 0
        self._retry_at = 0
        self._until = ""

    def feed(self, text: str, *, final: bool) -> str:
        self._held.append(text)
        self._size += len(text)
        if self._size < self._retry_at and not final:
            return ""
        text, out, start = "".join(self._held), [], 0
        while True:
            if self._until:
                found = text.find(self._until, start)
                end = found + len(self._until) if found >= 0 else max(start, len(text) - 2)
                inside = text[start:end]
                cdata = self._until == "]]>"
                out.append(inside.replace("\r", "]]>&#13;<![CDATA[") if cdata else inside)
                start = end
                if found < 0:
                    break
                self._until = ""
            elif section := _SECTION.search(text, start):
                out += self._mended(text[start : section.start()]), section[0]
                start, self._until = section.end(), _SECTION_END[section[0]]
            else:
                last = text.rfind("<", start)
                end = len(text) if last < 0 or _TAG.match(text, last) else last
                if not final and "&" in text[-_LONGEST_PAIR:]:  # a reference may go on
                    end = max(last, start)
                out.append(self._mended(text[start:end]))
                start = end
                break
        rest = text[start:]
        if len(rest) > MAX_CELL:
            raise cell_too_long()
        self._held, self._size = [rest], len(rest)
        self._retry_at = 0 if start else min(2 * len(rest), MAX_CELL + 1)
        return "".join(out) + (rest if final else "")

    def _mended(self, text: str) -> str:
        if "<!DOCTYPE" in text:
            # With its name left in, the parser would pass over unknown entities in silence.
            text = _EXTERNAL_DTD.sub(r"\1", text)
        if _ODD_REFERENCE.search(text):
            text = _REFERENCES.sub(self._legal_references, text)
        return _keep_breaks(text)

    def _legal_references(self, run: re.Match[str]) -> str:
        codes = [int(n[1:], 16) if n[0] == "x" else int(n) for n in run[0][2:-1].split(";&#")]
        if max(codes) > sys.maxunicode:
            return run[0]
        halves = "".join(map(chr, codes)).encode("utf-16-le", "surrogatepass")
        text = halves.decode("utf-16-le", "surrogatepass")
        if not self._strict:
            text, replaced = _ILLEGAL.subn("\ufffd", text)
            self.damaged |= bool(replaced)
        return "".join(f"&#{ord(character)};" for character in text)


def _keep_breaks(text: str) -> str:
    out: list[str] = []
    done = 0
    for hint in _MAYBE_RAW_BREAK.finditer(text):
        start = text.rfind("<", done, hint.start())
        if start >= 0 and (tag := _TAG.match(text, start)) and tag.end() > hint.start():
            out += text[done:start], _VALUE.sub(lambda v: v[0].translate(_BREAKS), tag[0])
            done = tag.end()
    return "".join(out) + text[done:]


class XmlParser(Generic[T]):
    """Base of the XML push parsers. Subclasses see elements and append to `_out`.

    Names keep their prefixes, since files in the wild often lack or misname namespaces.
    """

    def __init__(self, encoding: str | None = None, *, strict: bool = False) -> None:
        self._out: list[T] = []
        self._depth = 0
        self._decoder = TextDecoder(encoding, strict=strict)
        self._strict = strict
        self._mender = _Mender(strict=strict)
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
            text, replaced = _ILLEGAL.subn("\ufffd", text)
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


def escape(text: str) -> str:
    """Safe as element text or inside double quotes, with line breaks kept."""
    if bad := _ILLEGAL.search(text):
        raise InputError(
            f"A value holds U+{ord(bad[0]):04X}, a character that XML cannot carry. "
            "Remove it, or use CSV or JSON."
        )
    return text.translate(_ESCAPES)


def tag(name: str, attributes: Mapping[str, str | None], *, empty: bool = False) -> str:
    """An opening tag, without the attributes that are None."""
    pairs = "".join(f' {key}="{escape(v)}"' for key, v in attributes.items() if v is not None)
    return f"<{name}{pairs}{'/' if empty else ''}>"
