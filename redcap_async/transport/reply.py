"""A reply's body, read once."""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any, TypeVar

import httpx

from redcap_async.errors import BadReplyError, InputError, LimitError, storage_errors
from redcap_async.formats.base import Parser
from redcap_async.formats.json import load_json
from redcap_async.transport.compression import decompressed
from redcap_async.transport.judging import empty_reply
from redcap_async.transport.request import Request
from redcap_async.transport.tasks import breathe, in_thread
from redcap_async.transport.verdict import AttemptFailedError

T = TypeVar("T")

MAX_IN_MEMORY = 2**30
_MAX_ERROR = 32 * 2**20
_PEEK = 4096
# Small enough to parse in a millisecond or two, so that other tasks keep running.
SLICE = 2**17
_WRITE_BLOCK = 2**20


class Reply:
    """The body of one reply, which can be read once.

    Reading it to the end frees the request's slot, so parsing never holds one.
    """

    def __init__(
        self, request: Request, response: httpx.Response, finish: Callable[[], Awaitable[None]]
    ) -> None:
        self.status = response.status_code
        self.headers = response.headers
        self.head = b""
        self.tail = b""
        self._request = request
        self._finish = finish
        self._stream = decompressed(response, may_be_empty=request.writes)

    async def check(self) -> None:
        """Raise the failure that the reply shows, if any."""
        await self._peek(_PEEK)
        if self.status != 200 or self._request.judge(self.status, self.headers, self.head):
            await self._peek(_MAX_ERROR)
            if verdict := self._request.judge(self.status, self.headers, self.head):
                raise AttemptFailedError(verdict)

    def refuse_if_empty(self) -> None:
        if not self.head.strip():
            raise AttemptFailedError(empty_reply(self.status))

    async def close(self) -> None:
        await self._stream.aclose()

    async def pieces(self) -> list[bytes]:
        pieces, size = [], 0
        chunk: bytes | None = self.head
        while chunk is not None:
            pieces.append(chunk)
            if (size := size + len(chunk)) > MAX_IN_MEMORY:
                raise LimitError(
                    f"The reply is over the limit of {MAX_IN_MEMORY // 2**20} MB for one held in "
                    "memory. Use the stream_ or download_ form of this call."
                )
            chunk = await self._next()
        await self._end()
        return pieces

    async def read(self) -> bytes:
        return b"".join(await self.pieces())

    async def text(self) -> str:
        return (await self.read()).decode("utf-8-sig", "replace").strip()

    async def json(self) -> Any:
        body = await self.read()
        with as_bad_reply():
            return load_json(body)

    async def save(self, file: IO[bytes]) -> int:
        """Replace the file's content with the body, and return its size."""

        def write(blocks: list[bytes], offset: int) -> None:
            with storage_errors("The reply"):
                file.seek(offset)
                file.writelines(blocks)
                file.truncate()

        blocks, size, saved = [self.head], len(self.head), 0
        while (chunk := await self._next()) is not None:
            blocks.append(chunk)
            if (size := size + len(chunk)) - saved >= _WRITE_BLOCK:
                await in_thread(write, blocks, saved)
                blocks, saved = [], size
        await self._end()
        await in_thread(write, blocks, saved)
        return size

    async def _peek(self, size: int) -> None:
        chunks, have = [self.head], len(self.head)
        while have < size and (chunk := await self._next()) is not None:
            chunks.append(chunk)
            have += len(chunk)
        self.head = b"".join(chunks)

    async def _next(self) -> bytes | None:
        chunk = await anext(self._stream, None)
        if chunk:
            self.tail = (self.tail + chunk[-_PEEK:])[-_PEEK:]
        return chunk

    async def _end(self) -> None:
        await self._finish()
        judge = self._request.judge_tail
        if judge and (verdict := judge(self.status, self.headers, self.tail)):
            raise AttemptFailedError(verdict)


async def parse_pieces(parser: Parser[T], pieces: list[bytes]) -> list[T]:
    """Empties `pieces` as it goes, and lets other tasks run between slices."""
    items: list[T] = []
    unbroken = 0
    pieces.reverse()
    with as_bad_reply():
        while pieces:
            piece = pieces.pop()
            for start in range(0, len(piece), SLICE):
                items += parser.feed(piece[start : start + SLICE])
                if (unbroken := unbroken + min(len(piece), SLICE)) >= SLICE:
                    unbroken = 0
                    await breathe()
        return items + parser.close()


@contextmanager
def as_bad_reply() -> Iterator[None]:
    """Parsers blame their input. Here that is the server's, and worth another try."""
    try:
        yield
    except InputError as error:
        raise BadReplyError(f"The server's reply cannot be read. {error}") from None
