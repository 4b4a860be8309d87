"""Temporary room for replies and uploads of any size."""

import tempfile
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import IO, TypeVar

from redcap_async.formats.base import Parser
from redcap_async.transport.reply import SLICE, as_bad_reply
from redcap_async.transport.tasks import in_thread

T = TypeVar("T")


def spool() -> IO[bytes]:
    """Room for a reply of any size: memory at first, then a private file with no name.

    A stream reads from here, not from the socket. So a retry never repeats a row, and a slow
    reader holds neither a slot nor one of the server's workers.
    """
    return _Spool(max_size=16 * 2**20)


class _Spool(tempfile.SpooledTemporaryFile[bytes]):
    """A temporary file whose closing never fails."""

    def close(self) -> None:
        with suppress(OSError):  # on a full disk, after the error that matters
            super().close()

    def __exit__(self, *exc_info: object) -> None:
        self.close()


def parse_spool(parser: Parser[T], file: IO[bytes]) -> AsyncIterator[list[T]]:
    return _Parsing(parser, file)


class _Parsing(AsyncIterator[list[T]]):
    """Parses a file from its start. It is no generator, so a reader can stop without closing it."""

    def __init__(self, parser: Parser[T], file: IO[bytes]) -> None:
        self._parser = parser
        self._file = file
        self._has_ended = False
        file.seek(0)

    async def __anext__(self) -> list[T]:
        while not self._has_ended:
            if items := await in_thread(self._step):
                return items
        raise StopAsyncIteration

    def _step(self) -> list[T]:
        with as_bad_reply():
            block = self._file.read(SLICE)
            self._has_ended = not block
            return self._parser.feed(block) if block else self._parser.close()
