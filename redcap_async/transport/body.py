"""Request bodies that can be sent again from the first byte."""

import mimetypes
import re
import secrets
from collections.abc import AsyncIterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import IO
from urllib.parse import quote_plus

from redcap_async.errors import InputError
from redcap_async.transport.tasks import in_thread

# Stock PHP drops every variable past 1,000 in silence.
MAX_ARRAY_ITEMS = 899
_BLOCK = 2**18
_HEADER_ESCAPES = str.maketrans({'"': "%22", "\r": "%0D", "\n": "%0A", "\\": "%5C", "\0": "%00"})
_PLAIN = re.compile(r"[A-Za-z0-9_.-]*").fullmatch


@dataclass(frozen=True)
class Upload:
    """`size` bytes of an open file, from `start`."""

    name: str = field(repr=False)
    file: IO[bytes] = field(repr=False)
    start: int
    size: int

    def read(self, offset: int) -> bytes:
        self.file.seek(self.start + offset)
        if block := self.file.read(min(_BLOCK, self.size - offset)):
            return block
        raise InputError("The file shrank during the upload. Send it again once it is complete.")


@dataclass(frozen=True)
class Body:
    """A request's bytes, which can be produced any number of times."""

    content_type: str
    parts: Sequence[bytes | Upload] = field(repr=False)

    @property
    def size(self) -> int:
        return sum(map(_size, self.parts))

    def content(self) -> bytes | AsyncIterator[bytes]:
        in_memory = [part for part in self.parts if isinstance(part, bytes)]
        small = len(in_memory) == len(self.parts) and self.size <= _BLOCK
        return b"".join(in_memory) if small else self._stream()

    async def _stream(self) -> AsyncIterator[bytes]:
        """In blocks, since every layer below copies what it is given."""
        for short, parts in groupby(self.parts, _is_short):
            if short:
                yield b"".join(part for part in parts if isinstance(part, bytes))
                continue
            for part in parts:
                offset, size = 0, _size(part)
                while offset < size:
                    if isinstance(part, bytes):
                        block = part[offset : offset + _BLOCK]
                    else:
                        block = await in_thread(part.read, offset)
                    offset += len(block)
                    yield block


def _size(part: bytes | Upload) -> int:
    return len(part) if isinstance(part, bytes) else part.size


def _is_short(part: bytes | Upload) -> bool:
    return isinstance(part, bytes) and len(part) < _BLOCK


def encode_form(params: Mapping[str, object], *, multipart: bool = False) -> Body:
    """None and False are left out: to REDCap, an empty or a "false" field can mean true.

    Arrays go last, so that PHP's limit on variables could never cost an option.
    """
    scalars: list[tuple[str, str | bytes | Upload]] = []
    arrays: list[tuple[str, str | bytes | Upload]] = []
    for name, value in params.items():
        if isinstance(value, list | tuple):
            arrays += [(f"{name}[{index}]", str(item)) for index, item in enumerate(value)]
        elif isinstance(value, bytes | Upload):
            scalars.append((name, value))
            multipart = True
        elif value is not None and value is not False:
            scalars.append((name, "true" if value is True else str(value)))
    if len(arrays) > MAX_ARRAY_ITEMS:
        raise InputError(
            f"This call lists {len(arrays)} items, and PHP drops those past about 1,000 without "
            f"saying so. List at most {MAX_ARRAY_ITEMS} at a time."
        )
    try:
        return (_multipart if multipart else _urlencoded)(scalars + arrays)
    except UnicodeEncodeError:
        raise InputError("An argument is not valid Unicode. Decode its source properly.") from None


def _urlencoded(fields: Sequence[tuple[str, object]]) -> Body:
    # Names are our own, and most values are plain ids: quoting them all is the main cost.
    pairs = [f"{name}={value}" for name, value in fields]
    if not _PLAIN("".join([str(value) for _, value in fields])):
        pairs = [
            pair if _PLAIN(str(value)) else f"{name}={quote_plus(str(value))}"
            for pair, (name, value) in zip(pairs, fields, strict=True)
        ]
    text = "&".join(pairs).replace("[", "%5B").replace("]", "%5D")
    return Body("application/x-www-form-urlencoded", [text.encode()])


def _multipart(fields: Sequence[tuple[str, str | bytes | Upload]]) -> Body:
    boundary = secrets.token_hex(16)
    parts: list[bytes | Upload] = []
    for name, value in fields:
        head = f'Content-Disposition: form-data; name="{name.translate(_HEADER_ESCAPES)}"'
        if isinstance(value, Upload):
            kind = mimetypes.guess_type(f"./{value.name}")[0] or "application/octet-stream"
            head += f'; filename="{value.name.translate(_HEADER_ESCAPES)}"\r\nContent-Type: {kind}'
        content = value.encode() if isinstance(value, str) else value
        parts += f"--{boundary}\r\n{head}\r\n\r\n".encode(), content, b"\r\n"
    parts.append(f"--{boundary}--\r\n".encode())
    return Body(f"multipart/form-data; boundary={boundary}", parts)
