"""The unit in which rows are read and checked."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple, Protocol

from redcap_async.formats.base import Row
from redcap_async.formats.csv import is_defused
from redcap_async.reports import Rejection


class Plain(NamedTuple):
    """Values that are valid as they stand, said in a way that a kernel can test."""

    pattern: str
    kind: str = ""
    """With a date or datetime, the day must exist. With an integer or number, whatever Arrow
    plainly reads as that passes too."""


class Cell(NamedTuple):
    """One cell of a chunk."""

    row: int
    """Its row's index."""
    name: str
    text: str


class Chunk(Protocol):
    """Rows of text, each with its number in the source. A row is known here by its index."""

    @property
    def numbers(self) -> Sequence[int]: ...
    @property
    def rows(self) -> list[Row]: ...
    @property
    def originals(self) -> Sequence[Any]:
        """The same rows as the source gave them."""

    @property
    def names(self) -> Sequence[str]: ...
    def cells(self, name: str) -> Sequence[str]:
        """Blank where a row lacks it."""

    def cell(self, index: int, name: str) -> str: ...
    def first_with(self, name: str) -> int: ...
    def distinct(self, name: str, plain: Plain | None = None) -> set[str]:
        """It may leave out those that are plain."""

    def filled(
        self, names: Sequence[str], indexes: Sequence[int]
    ) -> Iterator[tuple[str, int, str]]:
        """Each of those cells that has a value: its column, its row and the value."""

    def rewrite(self, name: str, spellings: Mapping[str, str]) -> None: ...
    def leave_out(self, name: str, indexes: Iterable[int]) -> None: ...
    def escaped_columns(self) -> list[str]:
        """Those with a cell that looks as if `defuse_formulas` wrote it."""

    def fingerprint(self) -> int | None:
        """Of names and values. None if these are no longer rows of text."""


@dataclass(repr=False)
class RowChunk:
    """Its rows may be the caller's own dicts, so one is copied before it is changed."""

    numbers: Sequence[int]
    rows: list[Row]
    uniform: bool = False
    """Whether all rows are known to have the same keys in the same order."""
    originals: Sequence[Any] = ()
    _copied: set[int] = field(default_factory=set)
    _columns: dict[str, Sequence[str]] = field(default_factory=dict)

    @cached_property
    def names(self) -> Sequence[str]:
        if not self.uniform:
            return list(dict.fromkeys(chain.from_iterable(self.rows)))
        columns = zip(*map(dict.values, self.rows), strict=True)
        self._columns = dict(zip(self.rows[0], columns, strict=True))
        return list(self._columns)

    def cells(self, name: str) -> Sequence[str]:
        return self._columns.get(name) or [row.get(name, "") for row in self.rows]

    def cell(self, index: int, name: str) -> str:
        return self.rows[index].get(name, "")

    def first_with(self, name: str) -> int:
        return next(index for index, row in enumerate(self.rows) if name in row)

    def distinct(self, name: str, plain: Plain | None = None) -> set[str]:
        return set(self.cells(name))

    def filled(
        self, names: Sequence[str], indexes: Sequence[int]
    ) -> Iterator[tuple[str, int, str]]:
        rows = self.rows
        return ((n, i, value) for n in names for i in indexes if (value := rows[i].get(n)))

    def rewrite(self, name: str, spellings: Mapping[str, str]) -> None:
        for index, cell in enumerate(self.cells(name)):
            if cell in spellings:
                self._own(index, name)[name] = spellings[cell]

    def leave_out(self, name: str, indexes: Iterable[int]) -> None:
        self.uniform = False
        for index in indexes:
            self._own(index, name).pop(name, None)

    def escaped_columns(self) -> list[str]:
        return [
            name
            for row in self.rows
            if "'" in "".join(row.values())
            for name, cell in row.items()
            if is_defused(cell)
        ]

    def fingerprint(self) -> int | None:
        try:
            return hash((*map(tuple, self.rows), *map(tuple, map(dict.values, self.rows))))
        except TypeError:
            return None

    def _own(self, index: int, changing: str) -> Row:
        self._columns.pop(changing, None)
        if index not in self._copied:
            self._copied.add(index)
            self.rows[index] = dict(self.rows[index])
        return self.rows[index]


def cells_with(chunk: Chunk, name: str, values: Collection[str]) -> Iterator[Cell]:
    """Yield the cells of a column that have one of these values."""
    for index, text in enumerate(chunk.cells(name) if values else ()):
        if text in values:
            yield Cell(index, name, text)


def rejection_of(chunk: Chunk, cell: Cell, id_field: str, message: str) -> Rejection:
    record, number = chunk.cell(cell.row, id_field), chunk.numbers[cell.row]
    return Rejection(record=record, field=cell.name, value=cell.text, message=message, row=number)
