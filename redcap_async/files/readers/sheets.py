"""A worksheet's cells, whichever library read them, and what a person sees of them."""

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


@dataclass
class Cells:
    rows: dict[int, list[Any]] = field(default_factory=dict)
    merges: list[Range] = field(default_factory=list)
    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: set[int] = field(default_factory=set)
    blank: Any = ""

    def put(self, number: int, column: int, value: Any) -> None:
        row = self.rows.setdefault(number, [])
        if column < len(row):
            row[column] = value
        else:
            row += [*[self.blank] * (column - len(row)), value]

    def lines(self) -> list[Line]:
        """All of one width, with merges filled in."""
        width = max(map(len, self.rows.values()), default=0)
        for row in self.rows.values():
            row += [self.blank] * (width - len(row))
        for merge in self.merges:
            self._fill(merge, width)
        return sorted(self.rows.items())

    def warn_of_hidden(self) -> None:
        rows = [n for n in sorted(self.hidden_rows) if filled(self.rows.get(n, ()))]
        columns = [
            column_letters(column)
            for column in sorted(self.hidden_columns)
            if any(filled(row[column : column + 1]) for row in self.rows.values())
        ]
        for kind, places in (("rows", list(map(str, rows))), ("columns", columns)):
            if places:
                warn(
                    f"The sheet has hidden {kind}, which are read like the others: {some(places)}. "
                    "Delete them if they are not wanted."
                )

    def _fill(self, merge: Range, width: int) -> None:
        if merge.left >= width or not filled(self.rows.get(merge.top, [])[merge.left :][:1]):
            return
        value, beside = (
            self.rows[merge.top][merge.left],
            min(merge.right + 1, width) - merge.left - 1,
        )
        for row in self._rows_in(merge):
            row[merge.left : merge.left + beside + 1] = [value, *[Covered()] * beside]

    def _rows_in(self, area: Range) -> Iterator[list[Any]]:
        span = range(area.top, area.bottom + 1)
        numbers = span if len(span) < len(self.rows) else filter(span.__contains__, self.rows)
        return (self.rows[number] for number in numbers if number in self.rows)


class Sheet(NamedTuple):
    name: str
    is_visible: bool
    read: Callable[[int | None], Cells]
    """Takes the most rows to read."""


def error_cell(shown: str) -> Unreadable:
    return Unreadable(shown, "The cell shows an error. Correct it, or clear it.")


def column_letters(column: int) -> str:
    return (column_letters(column // 26 - 1) if column > 25 else "") + chr(65 + column % 26)
