"""Writers for downloads, one for each format."""

import shutil
import tempfile
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from itertools import chain
from typing import IO, TYPE_CHECKING, Literal, Self

import orjson

from redcap_async.dictionary.fields import Dictionary
from redcap_async.errors import InputError, warn
from redcap_async.files.pages import Page
from redcap_async.files.writers.atomic import Draft
from redcap_async.formats.base import Row
from redcap_async.formats.csv import defuse_formulas, is_formula, unique_names, write_csv
from redcap_async.formats.odm.writer import OdmRowWriter
from redcap_async.transport.tasks import breathe

if TYPE_CHECKING:
    from redcap_async.files.arrow_pages import Pile
    from redcap_async.formats.columns import Table

OnMisfit = Literal["text", "null"]
_SLICE_CELLS = 10_000
# Tables are written several at a time, since each column of each has a cost of its own.
_GROUP_CELLS = 1_000_000


@dataclass(frozen=True, kw_only=True)
class Layout:
    """The columns of a file or a table, and how their values are to be written."""

    columns: Sequence[str]
    headers: Sequence[str]
    """What to call each column: its name, or its label."""
    dictionary: Dictionary
    delimiter: str
    escape_formulas: bool
    warns_of_formulas: bool
    labels: bool
    on_misfit: OnMisfit
    decimal_mark: str = ""
    """The mark that the server was asked to give all numbers, if any."""


class Sink:
    """Writes one draft. Its pages have exactly the layout's columns, in that order.

    A format fills in the private methods. Those block, and run in a worker thread.
    """

    takes_tables = False
    """Whether it has `_write_table`, and writes Arrow columns faster than rows."""

    def __init__(self, draft: Draft, layout: Layout, scratch: ExitStack) -> None:
        self._draft = draft
        self._file = draft.file
        self._layout = layout
        self._stack = scratch
        self._pile: Pile | None = None

    @classmethod
    async def begin(cls, draft: Draft, layout: Layout, scratch: ExitStack) -> Self:
        """Start the draft afresh. Closing `scratch` removes any other file that it makes."""
        draft.file.seek(0)
        draft.file.truncate()
        sink = cls(draft, layout, scratch)
        await draft.run(sink._begin)
        return sink

    async def write(self, page: Page) -> None:
        if self.takes_tables and page.is_table:
            await self._hold(page)
        else:
            await self._write_held()
            await self._put_rows(page)

    async def finish(self) -> None:
        await self._write_held()
        await self._draft.run(self._finish)

    async def _put_rows(self, page: Page) -> None:
        await self._draft.run(partial(self._write_rows, await page.rows()))

    async def _hold(self, page: Page) -> None:
        from redcap_async.files.arrow_pages import Pile

        self._pile = self._pile or Pile(self._layout.columns)
        await self._pile.add(page)
        if self._pile.cells >= _GROUP_CELLS:
            await self._write_held()

    async def _write_held(self) -> None:
        if (pile := self._pile) and pile.cells:
            await self._draft.run(lambda: self._write_table(pile.take().combine_chunks()))

    def _begin(self) -> None:
        pass

    def _write_rows(self, rows: list[Row]) -> None:
        raise NotImplementedError

    def _write_table(self, table: "Table") -> None:
        raise NotImplementedError

    def _finish(self) -> None:
        pass

    def _scratch(self) -> IO[bytes]:
        """It is beside the download, which is where the user has made room for such data."""
        return self._stack.enter_context(tempfile.TemporaryFile(dir=self._draft.path.parent))


class _TextSink(Sink):
    """Encodes rows in slices on the loop, since a thread would keep the loop from the GIL."""

    async def _put_rows(self, page: Page) -> None:
        rows, blocks = await page.rows(), []
        step = max(1, _SLICE_CELLS // (len(self._layout.columns) or 1))
        for start in range(0, len(rows), step):
            blocks.append(self._encode(rows[start : start + step]))
            await breathe(16)  # Several projects may be encoding at once.
        await self._draft.run(partial(self._file.writelines, blocks))

    def _encode(self, rows: list[Row]) -> bytes:
        raise NotImplementedError


class CsvSink(_TextSink):
    """Writes the same bytes from rows as from tables, and warns of cells that are formulas."""

    takes_tables = True

    def _begin(self) -> None:
        self._risky: dict[str, None] = {}
        header = dict(zip(self._layout.columns, self._layout.headers, strict=True))
        self._file.write(self._encode([header]))

    def _finish(self) -> None:
        if self._risky and self._layout.warns_of_formulas:
            warn(
                "The CSV holds text that a spreadsheet would run as a formula, in "
                f"{', '.join(self._risky)}. To open it in one, download .xlsx or pass "
                "escape_formulas=True."
            )

    def _write_table(self, table: "Table") -> None:
        from redcap_async.formats.columns import minimal_csv, rewritten, starting_with

        for index, (name, cells) in enumerate(zip(table.column_names, table.columns, strict=True)):
            odd = starting_with(cells, "=+-@\t\r")
            if formulas := list(filter(is_formula, odd)):
                self._risky[name] = None
                if self._layout.escape_formulas:
                    defused = dict(zip(formulas, defuse_formulas(formulas), strict=True))
                    table = table.set_column(index, name, rewritten(cells, defused))
        self._file.write(minimal_csv(table, self._layout.delimiter))

    def _encode(self, rows: list[Row]) -> bytes:
        odd = {
            v
            for v in set(chain.from_iterable(map(dict.values, rows)))
            if v and (v[0] <= "-" or v[0] in "=@" or v[0].isspace())
        }
        lines: Iterable[Iterable[str]] = (row.values() for row in rows)
        if formulas := set(filter(is_formula, odd)):
            self._risky |= {c: None for row in rows for c, v in row.items() if v in formulas}
            if self._layout.escape_formulas:
                lines = (defuse_formulas(list(row.values())) for row in rows)
        return write_csv(lines, self._layout.delimiter).encode()


class JsonLinesSink(_TextSink):
    """Writes one JSON object a line."""

    def _encode(self, rows: list[Row]) -> bytes:
        return b"".join(line + b"\n" for line in self._lines(rows))

    def _lines(self, rows: list[Row]) -> list[bytes]:
        if self._layout.headers != self._layout.columns:
            rows = relabelled(rows, self._layout.headers)
        return [orjson.dumps(row) for row in rows]


class JsonSink(JsonLinesSink):
    """Writes one JSON array, with an object on each line."""

    def _begin(self) -> None:
        self._file.write(b"[")
        self._gap = b"\n"

    def _encode(self, rows: list[Row]) -> bytes:
        gap, self._gap = self._gap, b",\n"
        return gap + b",\n".join(self._lines(rows))

    def _finish(self) -> None:
        self._file.write(b"\n]\n")


class OdmSink(Sink):
    """Writes CDISC ODM. The subjects wait in a scratch file, since the head describes them."""

    def _begin(self) -> None:
        columns, dictionary = self._layout.columns, self._layout.dictionary
        self._id = dictionary.id_field
        if self._id not in columns:
            raise InputError("ODM needs record ids, which this token may not export. Use .csv.")
        forms = {column: form for column in columns if (form := dictionary.form_of(column))}
        self._writer = OdmRowWriter(columns, self._id, forms)
        self._subjects = self._scratch()
        self._held: list[Row] = []

    def _write_rows(self, rows: list[Row]) -> None:
        # The last record may go on in the next rows, and must stay one SubjectData.
        rows = self._held + rows
        end = len(rows)
        while end and rows[end - 1][self._id] == rows[-1][self._id]:
            end -= 1
        self._subjects.write(self._writer.subjects(rows[:end]).encode())
        self._held = rows[end:]

    def _finish(self) -> None:
        self._subjects.write(self._writer.subjects(self._held).encode())
        self._file.write(self._writer.head(datetime.now().astimezone()).encode())
        self._subjects.seek(0)
        shutil.copyfileobj(self._subjects, self._file)
        self._file.write(self._writer.tail().encode())


def relabelled(rows: list[Row], headers: Sequence[str]) -> list[Row]:
    names = unique_names(headers)
    return [dict(zip(names, row.values(), strict=True)) for row in rows]
