"""A tidy CSV file, read as columns. Any other is left to the row reader, which gives the same."""

import codecs
import zlib
from collections.abc import Iterator, Sequence
from typing import IO, NamedTuple

from redcap_async.files.readers.opening import blocks, opened
from redcap_async.files.readers.record_files import RecordFile
from redcap_async.formats.base import MAX_CELL
from redcap_async.formats.columns import CsvReader, Table, is_well_quoted
from redcap_async.formats.text import is_utf8

# The numbers of some rows, their text, and a fingerprint of it.
Piece = tuple[Sequence[int], Table, int]
_PIECE_BYTES = 2 * 2**20
_MOST_CELLS = 1_000_000


class UntidyError(Exception):
    """The source needs the row reader."""


class _Checked(NamedTuple):
    """What skimming saw of one piece: its bytes, their checksum, and the line of each row."""

    size: int
    fingerprint: int
    numbers: Sequence[int]


class CsvColumns:
    """Reads one CSV file twice: `skim` finds whether it is tidy, and `pieces` gives its rows.

    It keeps the size and fingerprint of each piece that it skimmed, and gives no piece that has
    changed since.
    """

    def __init__(self, file: RecordFile, names: list[str]) -> None:
        """`names` are those that the row reader found on the first line."""
        self._file = file
        self._names = names
        self._start = self._header = 0
        self._checked: list[_Checked] = []

    def skim(self, names: Sequence[str]) -> Iterator[Table]:
        """Some columns, and then the last row whole. Raises UntidyError."""
        delimiter = self._file.delimiter
        reader, data, line = CsvReader(self._names, delimiter, names), b"", 2
        for data in self._pieces():
            is_sound = b"\0" not in data and is_utf8(data) and is_well_quoted(data, delimiter)
            # Arrow would drop a byte-order mark that starts a piece.
            if not is_sound or data.startswith(codecs.BOM_UTF8):
                raise UntidyError
            if (table := reader.read(data)) is None:
                raise UntidyError
            lines = len(data.splitlines())
            numbers = range(line, line + lines) if lines == len(table) else _starts(data, line)
            line += lines
            self._checked.append(_Checked(len(data), zlib.crc32(data), numbers))
            yield table
        last = CsvReader(self._names, delimiter).read(data[_last_row_start(data) :])
        if last is None:
            raise UntidyError
        yield last

    def pieces(self) -> Iterator[Piece]:
        """Raises UntidyError if the file is no longer the one that was skimmed."""
        reader = CsvReader(self._names, self._file.delimiter)
        step = max(1, _MOST_CELLS // len(self._names))  # blanks take room only once parsed
        with opened(self._file.path) as file:
            if zlib.crc32(file.read(self._start)[:-1]) != self._header:
                raise UntidyError
            for size, fingerprint, numbers in self._checked:
                data = file.read(size)
                data += b"\n" * (len(data) < size)  # the last line may have no end
                if zlib.crc32(data) != fingerprint or (table := reader.read(data)) is None:
                    raise UntidyError
                for start in range(0, len(table), step):
                    yield numbers[start : start + step], table.slice(start, step), fingerprint
            if file.read(1):
                raise UntidyError

    def _pieces(self) -> Iterator[bytes]:
        with opened(self._file.path) as file:
            pieces = _whole_rows(file)
            header, _, first = next(pieces, b"").partition(b"\n")
            self._start = len(header) + 1
            self._header = zlib.crc32(header)
            if b"\r" in header[:-1] or header.count(b'"') % 2:
                raise UntidyError
            if header.count(self._file.delimiter.encode()) != len(self._names) - 1:
                raise UntidyError
            yield from filter(None, [first])
            yield from pieces


def _whole_rows(file: IO[bytes]) -> Iterator[bytes]:
    """Each piece ends with a line end that is outside quotes."""
    held, size, wanted = list[bytes](), 0, _PIECE_BYTES
    for block in blocks(file):
        held.append(block)
        if (size := size + len(block)) < wanted:
            continue
        data = b"".join(held)
        end = _row_end_before(data, len(data))
        if end:
            yield data[:end]
        elif size > MAX_CELL:
            raise UntidyError
        held, size, wanted = [data[end:]], size - end, _PIECE_BYTES if end else 2 * size
    if data := b"".join(held):
        yield data if data.endswith(b"\n") else data + b"\n"


def _row_end_before(data: bytes, limit: int) -> int:
    end = data.rfind(b"\n", 0, limit) + 1
    quotes = data.count(b'"', 0, end)
    while end and quotes % 2:
        end, later = data.rfind(b"\n", 0, end - 1) + 1, end
        quotes -= data.count(b'"', end, later)
    return end


def _last_row_start(data: bytes) -> int:
    return _row_end_before(data, len(data.rstrip(b"\r\n")))


def _starts(data: bytes, first: int) -> list[int]:
    """The line on which each row starts, where there are blank lines or breaks inside cells."""
    starts, is_inside = [], False
    for number, line in enumerate(data.splitlines(), first):
        if line and not is_inside:
            starts.append(number)
        is_inside ^= bool(line.count(b'"') % 2)
    return starts
