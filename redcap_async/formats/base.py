"""The shape and the limits that all parsers share."""

from collections.abc import Iterable, Iterator
from typing import Protocol, TypeVar

from redcap_async.errors import LimitError

T = TypeVar("T")
Row = dict[str, str]

# REDCap's own limit for a value is 65,535 bytes.
MAX_CELL = 64 * 2**20
MAX_XML_DEPTH = 256


class Parser(Protocol[T]):
    """Gives the same items however the bytes are cut. Raises InputError on bad input."""

    def feed(self, data: bytes) -> list[T]: ...

    def close(self) -> list[T]: ...


def parse(parser: Parser[T], chunks: Iterable[bytes]) -> Iterator[T]:
    for chunk in chunks:
        yield from parser.feed(chunk)
    yield from parser.close()


def cell_too_long() -> LimitError:
    return LimitError(
        f"One cell or row is over the limit of {MAX_CELL // 2**20} MB, or a quote is never closed. "
        "Check that the data is whole and in the format that its name says."
    )
