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


async def parse_spool(parser: Parser[T], file: IO[bytes]) -> AsyncIterator[list[T]]:
    def step() -> tuple[list[T], bool]:
        with as_bad_reply():
            block = file.read(SLICE)
            return (parser.feed(block), True) if block else (parser.close(), False)

    file.seek(0)
    more = True
    while more:
        items, more = await in_thread(step)
        if items:
            yield items
