"""Bytes to text, a piece at a time."""

import codecs
import re
from collections.abc import Iterable, Iterator

from redcap_async.errors import InputError, warn

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")


class TextDecoder:
    """Picks the encoding from a byte-order mark, else `encoding`, else an XML declaration.

    An invalid byte becomes U+FFFD with a warning or, if `strict`, is refused.
    """

    def __init__(self, encoding: str | None = None, *, strict: bool = False) -> None:
        self._encoding = encoding
        self._strict = strict
        self._head = b""
        self._decoder: codecs.IncrementalDecoder | None = None
        self._line = 1
        self._damage = ""

    def decode(self, data: bytes, *, final: bool = False) -> str:
        if self._decoder is None:
            data = self._head = self._head + data
            in_declaration = data.startswith(b"<?xm") and b">" not in data and len(data) < 256
            if not final and (len(data) < 4 or in_declaration):
                return ""
            self._decoder, data = self._start(data)
        try:
            text = self._decoder.decode(data, final)
        except UnicodeDecodeError as error:
            self._note(error)
            self._decoder.errors = "replace"
            text = self._decoder.decode(data, final)
        self._line += text.count("\n")
        if final and self._damage:
            warn(f"Invalid bytes were replaced with U+FFFD. {self._damage}")
        return text

    def decode_all(self, blocks: Iterable[bytes]) -> Iterator[str]:
        yield from map(self.decode, blocks)
        yield self.decode(b"", final=True)

    def _start(self, data: bytes) -> tuple[codecs.IncrementalDecoder, bytes]:
        for bom, name in _BOMS:
            if data.startswith(bom):
                self._encoding, data = name, data[len(bom) :]
                break
        self._encoding = self._encoding or _unmarked_encoding(data)
        try:
            b"a".decode(self._encoding, "ignore")  # also refuses codecs that are not for text
        except LookupError:
            raise InputError(
                f'The encoding {self._encoding!r} is not known. Use a name such as "cp1252".'
            ) from None
        return codecs.getincrementaldecoder(self._encoding)(), data

    def _note(self, error: UnicodeDecodeError) -> None:
        line = self._line + error.object.count(b"\n", 0, error.start)
        self._damage = (
            f"Line {line} is not valid {self._encoding}. If the file uses a legacy code page, "
            f'name it (probably encoding="{_likely_code_page(error.object)}") or save it as UTF-8.'
        )
        if self._strict:
            raise InputError(self._damage) from None


def _unmarked_encoding(data: bytes) -> str:
    if re.match(rb"[^\0]\0[^\0]\0", data):
        return "utf-16-le"
    if re.match(rb"\0[^\0]\0[^\0]", data):
        return "utf-16-be"
    declared = _DECLARED.match(data)
    # A declaration that reads as ASCII cannot be UTF-16, whatever it says.
    if declared and not declared[1].lower().startswith((b"utf-16", b"utf-32")):
        return declared[1].decode()
    return "utf-8"


def _likely_code_page(data: bytes) -> str:
    """A suggestion for the error message. It is never used to read."""
    if re.search(rb"(?:[\x82\x83][\x40-\xf1]){2}|(?:[\x88-\x9f][\x40-\xfc]){3}", data):
        return "cp932"
    if re.search(rb"[\xc0-\xff]{4}", data) and not re.search(
        rb"[\xb0-\xb7\xbb-\xbe][\xa1-\xfe]", data
    ):
        return "cp1251"
    if pairs := re.findall(rb"(?:[\xb0-\xf7][\xa1-\xfe]){2,}", data):
        return "cp949" if max(b"".join(pairs)[::2]) <= 0xC8 else "gbk"  # Hangul ends at C8
    if re.search(rb"[a-z][\x87-\x8f\x9f][a-z]", data):
        return "mac_roman"
    return "cp1252"


def is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False
