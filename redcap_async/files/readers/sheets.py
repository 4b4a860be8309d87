"""A worksheet's cells, whichever library read them, and what a person sees of them."""

from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from redcap_async.errors import some, warn
from redcap_async.files.readers.header_search import Line, filled
from redcap_async.formats.cells import Covered, Unreadable


class Range(NamedTuple):
    """Rows count from 1 and columns from 0. Both ends are inside."""

    top: int
    bottom: int
    left: int
    right: int


class _Row(NamedTuple):
    """The filled cells of one row."""

    columns: "array[int]"
    values: list[Any]


@dataclass
class Cells:
    """Owns a sheet's filled cells. Empty rows, columns and cells take no memory."""

    merges: list[Range] = field(default_factory=list)
    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: set[int] = field(default_factory=set)
    blank: Any = ""
    _rows: dict[int, _Row] = field(default_factory=dict)

    def put(self, number: int, column: int, value: Any) -> None:
        self.put_many(number, [column], [value])

    def put_many(self, number: int, columns: list[int], values: list[Any]) -> None:
        if columns:
            row = self._rows.setdefault(number, _Row(array("I"), []))
            row.columns.extend(columns)
            row.values.extend(values)

    def has_row(self, number: int) -> bool:
        return number in self._rows

    @property
    def rows(self) -> list[list[Any]]:
        """The values of each row that has any, with no gaps between them."""
        return [row.values for row in self._rows.values()]

    @property
    def height(self) -> int:
        return len(self._rows)

    def lines(self) -> Iterator[Line]:
        """Yield rows of one width, with merges filled in, and without the empty columns."""
        used = sorted(set[int]().union(*(row.columns for row in self._rows.values())))
        places = {column: place for place, column in enumerate(used)}
        waiting = sorted(self.merges, reverse=True)
        running: list[tuple[Range, Any]] = []
        for number in sorted(self._rows):
            cells = [self.blank] * len(used)
            for column, value in zip(*self._rows[number], strict=True):
                cells[places[column]] = value
            running = [(merge, value) for merge, value in running if merge.bottom >= number]
            while waiting and waiting[-1].top <= number:
                merge = waiting.pop()
                is_read = merge.top == number and merge.left in places
                if is_read and filled([value := cells[places[merge.left]]]):
                    running.append((merge, value))
            for merge, value in running:
                cells[place := places[merge.left]] = value
                while (place := place + 1) < len(used) and used[place] <= merge.right:
                    cells[place] = Covered()
            yield number, cells

    def warn_of_hidden(self) -> None:
        rows = [n for n in sorted(self.hidden_rows & self._rows.keys()) if filled(self._rows[n][1])]
        columns = {
            column
            for row in (self._rows.values() if self.hidden_columns else ())
            for column, value in zip(*row, strict=True)
            if column in self.hidden_columns and filled([value])
        }
        names = {"rows": list(map(str, rows)), "columns": list(map(letters, sorted(columns)))}
        for kind, places in names.items():
            if places:
                warn(
                    f"The sheet has hidden {kind}, which are read like the others: {some(places)}. "
                    "Delete them if they are not wanted."
                )


class Sheet(NamedTuple):
    """One sheet of a workbook, which is read only on request."""

    name: str
    is_visible: bool
    read: Callable[[int | None], Cells]
    """Takes the most rows to read."""


def error_cell(shown: str) -> Unreadable:
    return Unreadable(shown, "The cell shows an error. Correct it, or clear it.")


def letters(column: int) -> str:
    return (letters(column // 26 - 1) if column > 25 else "") + chr(65 + column % 26)
