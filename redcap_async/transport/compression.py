"""A reply's bytes, decompressed. httpx takes a gzip stream that stops early for a whole one."""

import zlib
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Any

import httpx

from redcap_async.errors import BadReplyError

# Only what is asked for can be checked.
ACCEPTED = "gzip"
_OURS = ("gzip", "x-gzip", "deflate")
_NOT_ASKED_FOR = ("br", "zstd")
_MOST_LAYERS = 3
_GZIP_OR_ZLIB = zlib.MAX_WBITS | 32
_BLOCK = 2**20


async def decompressed(
    response: httpx.Response, *, may_be_empty: bool
) -> AsyncGenerator[bytes, None]:
    """Yield the body in blocks of a bounded size, however often it was packed."""
    named = response.headers.get("content-encoding", "").lower().replace(" ", "").split(",")
    layers = [name for name in reversed(named) if name in (*_OURS, *_NOT_ASKED_FOR)]
    chunks: Any
    if response.is_stream_consumed:
        # A hook or a mock on the caller's own client has read it. Only httpx saw the end.
        member = getattr(getattr(response, "_decoder", None), "decompressor", None)
        is_whole = getattr(member, "eof", True) if response.content else may_be_empty
        if layers and not is_whole:
            raise _cut_short()
        chunks = response.aiter_bytes()
    elif len(layers) > _MOST_LAYERS or not set(layers).isdisjoint(_NOT_ASKED_FOR):
        raise BadReplyError(
            "The reply is compressed in a way that was not asked for. Have the gateway in front of "
            "the server respect Accept-Encoding."
        )
    else:
        chunks = response.aiter_raw()
        for name in layers:
            chunks = _unpacked(chunks, is_deflate=name == "deflate", may_be_empty=may_be_empty)
    async with aclosing(chunks):
        async for chunk in chunks:
            yield chunk


async def _unpacked(
    chunks: AsyncGenerator[bytes, None], *, is_deflate: bool, may_be_empty: bool
) -> AsyncGenerator[bytes, None]:
    member: Any = None
    is_padding = False
    async with aclosing(chunks):
        async for chunk in chunks:
            while chunk and not is_padding:
                if member is None:
                    # Some servers leave out deflate's header, whose first byte ends in 8.
                    is_bare = is_deflate and chunk[0] & 0x0F != 8
                    member = zlib.decompressobj(-zlib.MAX_WBITS if is_bare else _GZIP_OR_ZLIB)
                elif member.eof:  # gzip allows several members in a row.
                    if is_padding := chunk[:2] not in (b"\x1f", b"\x1f\x8b"):
                        break
                    member = zlib.decompressobj(_GZIP_OR_ZLIB)
                try:
                    block = member.decompress(chunk, _BLOCK)
                except zlib.error:
                    raise BadReplyError("The server's compressed reply is damaged.") from None
                chunk = member.unused_data if member.eof else member.unconsumed_tail
                yield block
    if member and not member.eof:
        yield member.flush()  # A full block can leave a little behind, with no input left.
    if not (member.eof if member else may_be_empty):
        raise _cut_short()


def _cut_short() -> BadReplyError:
    return BadReplyError("The server's compressed reply is cut short.")
