"""Servers' XML, rewritten so that a conforming parser keeps its values."""

import re
import sys

from redcap_async.formats.base import MAX_CELL, cell_too_long
from redcap_async.formats.xml_writing import BREAKS, ILLEGAL

_SECTION = re.compile(r"<(?:!\[CDATA\[|!--|\?)")
_SECTION_END = {"<![CDATA[": "]]>", "<!--": "-->", "<?": "?>"}
_TAG = re.compile(r"""<[^<>"']*+(?:(?:"[^"<]*+"|'[^'<]*+')[^<>"']*+)*+>""")
_MAYBE_RAW_BREAK = re.compile(r"""=\s*+(?:"[^"<\n\r\t]*+[\n\r\t]|'[^'<\n\r\t]*+[\n\r\t])""")
_ODD_REFERENCE = re.compile(r"&#(?!(?:9|1[03]|3[2-9]|[4-9]\d|[1-9]\d{2,3});)")
_REFERENCES = re.compile(r"(?:&#(?:\d{1,8}|x[0-9A-Fa-f]{1,8});)+")
_LONGEST_PAIR = 24
_EXTERNAL_DTD = re.compile(r"""(<!DOCTYPE\s+\S+)\s+(?:SYSTEM|PUBLIC)(?:\s+(?:"[^"]*"|'[^']*'))+""")
_VALUE = re.compile(r""""[^"]*"|'[^']*'""")


class Mender:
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
            text, replaced = ILLEGAL.subn("\ufffd", text)
            self.damaged |= bool(replaced)
        return "".join(f"&#{ord(character)};" for character in text)


def _keep_breaks(text: str) -> str:
    out: list[str] = []
    done = 0
    for hint in _MAYBE_RAW_BREAK.finditer(text):
        start = text.rfind("<", done, hint.start())
        if start >= 0 and (tag := _TAG.match(text, start)) and tag.end() > hint.start():
            out += text[done:start], _VALUE.sub(lambda v: v[0].translate(BREAKS), tag[0])
            done = tag.end()
    return "".join(out) + text[done:]
