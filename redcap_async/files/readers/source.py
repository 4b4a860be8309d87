"""Any source of rows, read in pieces without blocking the event loop."""

import os
from collections import deque
from collections.abc import (
    AsyncGenerator,
    AsyncIterable,
    Callable,
    Generator,
    Iterable,
    Iterator,
    Mapping,
    Sequence,
    Sized,
)
from contextlib import aclosing, closing, suppress
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from redcap_async.arguments import StrPath
from redcap_async.errors import InputError
from redcap_async.files.readers.frames import first_rows, frame_reader, tidied
from redcap_async.files.readers.header_search import Guide
from redcap_async.files.readers.record_files import DELIMITED, WORKBOOKS, XML, RecordFile
from redcap_async.transport.tasks import breathe, in_thread


class PieceSize(NamedTuple):
    """A few milliseconds of checking and encoding."""

    rows: int = 500
    cells: int = 25_000


class Frame(Protocol):
    """A pandas or polars data frame, or an Arrow table."""

    @property
    def shape(self) -> tuple[int, int]: ...


Rows = Iterable[Mapping[str, object]] | AsyncIterable[Mapping[str, object]]
RecordSource = StrPath | Rows | Frame
Piece = tuple[list[int], list[Any]]


class Source:
    """Owns what the caller passed as records, and gives it as numbered rows.

    A list, a file or a frame is `rereadable`. Anything else is a stream, which is read once. The
    other properties choose the rules: a table's values may have been respelt by some program, a
    delimited file's ids by a spreadsheet, and a workbook's numbers have no spelling at all.
    """

    def __init__(
        self, source: RecordSource, *, encoding: str | None = None, sheet: str | int | None = None
    ) -> None:
        is_view = type(source).__name__ == "dict_values"
        if is_view or isinstance(source, list | deque):
            source = list(source)  # type: ignore[arg-type]  # the caller may go on to change it
        self._source: Any = source
        self._cutter = Cutter(PieceSize(), copy=False)
        self._frame_rows = frame_reader(source)
        self._guide = Guide()
        self.relay: Callable[[Cutter], AsyncGenerator[Piece, None]] | None = None
        """If it is set, it reads a stream in place of `pieces`."""
        self.file = None
        if isinstance(source, str | os.PathLike):
            self.file = RecordFile(Path(source), encoding, sheet)
        elif isinstance(source, Mapping):
            raise InputError("Records come as a list of rows. Put a single row in a list: [row].")
        elif hasattr(source, "read") or isinstance(source, bytes):
            raise InputError("Pass the file's path, not an open file or its bytes.")
        elif not (self._frame_rows or isinstance(source, Iterable | AsyncIterable)):
            raise InputError(
                f"A {type(source).__name__} is not a source of records. "
                "Pass a path, rows, or a data frame."
            )
        self.rereadable = bool(self.file or self._frame_rows or isinstance(source, Sequence))

    def expect(self, guide: Guide) -> None:
        self._guide = guide
        if self.file:
            self.file.guide = guide

    @property
    def is_table(self) -> bool:
        """Whether it is a file or a frame, and not rows that a program made."""
        return bool(self.file or self._frame_rows)

    @property
    def listed(self) -> Sequence[Any] | None:
        """The rows, if they are all at hand."""
        return self._source if self.rereadable and not self.is_table else None

    @property
    def is_workbook(self) -> bool:
        return self.file is not None and self.file.path.suffix.lower() in WORKBOOKS

    @property
    def original(self) -> Any:
        return self.file or self._source

    def take_stranded(self) -> list[Any]:
        """After a failure, return the rows that were read and are in no piece."""
        return self._cutter.take()[1]

    @property
    def is_delimited(self) -> bool:
        return self.file is not None and self.file.path.suffix.lower() in DELIMITED

    @property
    def is_columnar(self) -> bool:
        """Whether Arrow can read it without making rows."""
        if self.file:
            return self.is_delimited or self.file.path.suffix.lower() == ".parquet"
        return self.is_table

    @property
    def is_xml(self) -> bool:
        return self.file is not None and self.file.path.suffix.lower() in XML

    async def pieces(self, size: PieceSize) -> AsyncGenerator[Piece, None]:
        """Rows and their numbers. The same rows are always cut in the same places."""
        cutter = self._cutter = Cutter(size, copy=not self.rereadable)
        if self.relay:
            async with aclosing(self.relay(cutter)) as pieces:
                async for piece in pieces:
                    yield piece
            return
        if isinstance(self._source, AsyncIterable) and not self.rereadable:
            number = 0
            async for row in self._source:
                if cutter.add(number := number + 1, row):
                    yield cutter.take()
                    await breathe()
            if cutter.rows:
                yield cutter.take()
            return
        if self.file or self._frame_rows:
            rows = self.file.rows() if self.file else self._numbered_frame()
            try:
                while (piece := await in_thread(cutter.fill, rows))[0]:
                    yield piece
            finally:
                # asyncio's own cancellation does not wait for the thread, which may be mid-row.
                with suppress(ValueError):
                    rows.close()
        else:
            # On the loop's own thread: a database cursor may be tied to it.
            numbered = enumerate(self._source, 1)
            while (piece := cutter.fill(numbered))[0]:
                yield piece
                await breathe()

    def first_row(self) -> tuple[int, Any] | None:
        """Of a file or a frame, with its number. This blocks."""
        if self._frame_rows:
            return next(tidied(self._frame_rows(first_rows(self._source)), self._guide), None)
        assert self.file
        with closing(self.file.rows()) as rows:
            return next(rows, None)

    async def all_rows(self) -> list[tuple[int, Any]]:
        """For sources that are small by nature."""
        return [
            pair async for piece in self.pieces(PieceSize()) for pair in zip(*piece, strict=True)
        ]

    def _numbered_frame(self) -> Generator[tuple[int, Any], None, None]:
        if self._frame_rows:
            yield from tidied(self._frame_rows(self._source), self._guide)


class Cutter:
    """Gathers numbered rows until they fill a piece."""

    def __init__(self, size: PieceSize, *, copy: bool) -> None:
        self.rows: list[Any] = []
        self._numbers: list[int] = []
        self._cells = 0
        self._size = size
        self._copy = copy  # a generator may yield the same dict again and again

    def add(self, number: int, row: Any) -> bool:
        """Whether the piece is now full."""
        self._numbers.append(number)
        self.rows.append(dict(row) if self._copy and isinstance(row, Mapping) else row)
        self._cells += len(row) if isinstance(row, Sized) else 1
        return self._cells >= self._size.cells or len(self.rows) >= self._size.rows

    def take(self) -> Piece:
        piece = self._numbers, self.rows
        self._numbers, self.rows, self._cells = [], [], 0
        return piece

    def fill(self, rows: Iterator[tuple[int, Any]]) -> Piece:
        for number, row in rows:
            if self.add(number, row):
                break
        return self.take()
