"""A reply's bytes, decompressed. httpx takes a gzip stream that stops early for a whole one."""

import zlib
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Any

import httpx

from redcap_async.errors import BadReplyError

# Only what is asked for can be checked.
ACCEPTED = "gzip"
_GZIP_OR_ZLIB = zlib.MAX_WBITS | 32
_BLOCK = 2**20


async def decompressed(
    response: httpx.Response, *, may_be_empty: bool
) -> AsyncGenerator[bytes, None]:
    packed = response.headers.get("content-encoding", "").strip().lower() in ("gzip", "x-gzip")
    unpack = packed and not response.is_stream_consumed
    chunks: Any = response.aiter_raw() if unpack else response.aiter_bytes()
    member: Any = None
    is_over = False
    async with aclosing(chunks):
        async for chunk in chunks:
            if not unpack:
                yield chunk
            while unpack and chunk:
                if member and member.eof and (is_over or chunk[:2] not in (b"\x1f", b"\x1f\x8b")):
                    is_over = True  # padding after the end
                    break
                if member is None or member.eof:  # gzip allows several in a row
                    member = zlib.decompressobj(_GZIP_OR_ZLIB)
                try:
                    block = member.decompress(chunk, _BLOCK)
                except zlib.error:
                    raise BadReplyError("The server's compressed reply is damaged.") from None
                chunk = member.unused_data if member.eof else member.unconsumed_tail
                yield block
    if packed and not unpack and response.content:
        # A hook or a mock on the caller's own client has read it. Only httpx saw the end.
        member = getattr(getattr(response, "_decoder", None), "decompressor", None)
        may_be_empty = True
    if packed and not (member.eof if member else may_be_empty):
        raise BadReplyError("The server's compressed reply is cut short.")
