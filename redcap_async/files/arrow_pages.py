"""Pages that become Arrow columns. They are apart from `pages`, which must load no extra."""

from collections.abc import Collection, Sequence
from itertools import groupby

from redcap_async.files.pages import Page
from redcap_async.formats.base import Row
from redcap_async.formats.columns import CsvReader, Table, rows_of, stacked, texts_in, with_columns
from redcap_async.transport.tasks import in_thread

_MOST_UNPARSED = 32 * 2**20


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


class CsvPage:
    """Owns rows of CSV that were found to be whole, of which only the keys are parsed as yet.

    Arrow's parser has a cost for each column of each piece, so wide pages are parsed together.
    """

    is_table = True

    def __init__(self, data: memoryview, reader: CsvReader, keys: Table) -> None:
        self.data = data
        self.reader = reader
        self._keys = keys

    def __len__(self) -> int:
        return len(self._keys)

    def shapes(self) -> list[list[str]]:
        return [self.reader.names]

    def column(self, name: str) -> list[str]:
        is_parsed = name in self._keys.column_names or name not in self.reader.names
        return texts_in(self._keys if is_parsed else _parsed([self]), name)

    def with_columns(self, names: list[str]) -> Page:
        return ArrowPage(with_columns(_parsed([self]), names), names)

    async def rows(self) -> list[Row]:
        return await in_thread(rows_of, await self.table())

    async def table(self) -> Table:
        return await in_thread(_parsed, [self])


class Pile:
    """Owns pages of the same columns, until they are taken as one table."""

    def __init__(self, names: Sequence[str]) -> None:
        self.cells = 0
        self._names = names
        self._parts: list[Table | CsvPage] = []
        self._unparsed_bytes = 0

    async def add(self, page: Page) -> None:
        self.cells += len(page) * len(self._names)
        if not isinstance(page, CsvPage):
            self._parts.append(await page.table())
            return
        self._parts.append(page)
        self._unparsed_bytes += len(page.data)
        if self._unparsed_bytes > _MOST_UNPARSED:
            await in_thread(self._parse)

    def take(self) -> Table:
        """This blocks, and leaves the pile empty."""
        self._parse()
        parts, self._parts, self.cells = self._parts, [], 0
        return stacked(parts, self._names)

    def _parse(self) -> None:
        tables: list[Table] = []
        for reader, run in groupby(self._parts, lambda part: getattr(part, "reader", None)):
            parts = list(run)
            tables += [_parsed(parts)] if reader else parts
        self._parts, self._unparsed_bytes = tables, 0


def _parsed(pages: Sequence[CsvPage]) -> Table:
    table = pages[0].reader.read(b"".join(page.data for page in pages))
    assert table is not None and len(table) == sum(map(len, pages)), "its keys were parsed"
    return table
