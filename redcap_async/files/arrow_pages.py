"""A page that is held as Arrow columns. It is apart from `pages`, which must load no extra."""

from collections.abc import Collection

from redcap_async.files.pages import Page
from redcap_async.formats.base import Row
from redcap_async.formats.columns import Table, rows_of, texts_in, with_columns
from redcap_async.transport.tasks import in_thread


class ArrowPage:
    """Owns a table of text, in which a blank is null."""

    is_table = True

    def __init__(self, table: Table, names: list[str]) -> None:
        """`names` are the table's own, which a wide table is slow to list."""
        self._table = table
        self._names = names
        self._columns: dict[str, list[str]] = {}

    def __len__(self) -> int:
        return len(self._table)

    def shapes(self) -> list[list[str]]:
        return [self._names]

    def column(self, name: str) -> list[str]:
        if name not in self._columns:
            self._columns[name] = texts_in(self._table, name)
        return self._columns[name]

    def with_columns(self, names: list[str]) -> Page:
        return ArrowPage(with_columns(self._table, names), names)

    async def rows(self) -> list[Row]:
        return await in_thread(rows_of, self._table)

    async def table(self) -> Table:
        return self._table

    def rows_at(self, indexes: list[int]) -> list[Row]:
        return rows_of(self._table.take(indexes))

    def filled_among(self, names: Collection[str]) -> list[str]:
        """Return those of these columns that have any value."""
        own = (name for name in self._names if name in names)
        return [name for name in own if self._table[name].null_count < len(self)]
