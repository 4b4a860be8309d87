"""Some rows of an export, held as dicts or as Arrow columns, behind one interface.

Both stay, because Arrow is an extra, and each is several times faster for its own kind of reader.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol

from redcap_async.formats.base import Row
from redcap_async.transport.tasks import breathe

if TYPE_CHECKING:
    from redcap_async.formats.columns import Table

_SLICE_CELLS = 25_000
_FEWEST_ROWS = 25


class Page(Protocol):
    """Rows of text. A page never changes, and turns itself into the other form only on request."""

    @property
    def is_table(self) -> bool:
        """Whether `table` is free, and `rows` costly. Otherwise it is the other way round."""

    def __len__(self) -> int: ...

    def shapes(self) -> list[list[str]]:
        """Return each distinct list of columns that its rows have."""

    def column(self, name: str) -> list[str]:
        """It is blank where a row lacks it."""

    def with_columns(self, names: list[str]) -> "Page":
        """Return it with just these columns, in this order. One that it lacks is blank."""

    async def rows(self) -> list[Row]: ...

    async def table(self) -> "Table":
        """All its rows must have the same columns."""


class RowPage:
    """A page that is held as dicts."""

    is_table = False

    def __init__(self, rows: list[Row]) -> None:
        self._rows = rows

    def __len__(self) -> int:
        return len(self._rows)

    def shapes(self) -> list[list[str]]:
        first = list(self._rows[0]) if self._rows else []
        if all(list(row) == first for row in self._rows):
            return [first]
        return list(map(list, dict.fromkeys(map(tuple, self._rows))))

    def column(self, name: str) -> list[str]:
        return [row.get(name, "") for row in self._rows]

    def with_columns(self, names: list[str]) -> Page:
        blank = dict.fromkeys(names, "")
        return RowPage([_only(blank | row, names) for row in self._rows])

    async def rows(self) -> list[Row]:
        return self._rows

    async def table(self) -> "Table":
        """This works in slices on the loop, since a thread would hold the GIL throughout."""
        from redcap_async.formats.columns import joined, table_of

        names, parts = list(self._rows[0]), []
        step = max(_FEWEST_ROWS, _SLICE_CELLS // len(names))
        for start in range(0, len(self._rows), step):
            parts.append(table_of(self._rows[start : start + step], names))
            await breathe()
        return joined(parts, names)


def _only(row: Row, names: Sequence[str]) -> Row:
    """The row has these columns first, and perhaps others after them."""
    return row if len(row) == len(names) else {name: row[name] for name in names}
