"""Writers for downloads. All methods but `encode` block, so they run in a worker thread."""

import shutil
import tempfile
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import datetime
from itertools import chain
from pathlib import Path
from typing import IO, Any, Literal

import orjson

from redcap_async.dictionary.fields import Dictionary
from redcap_async.errors import InputError, warn
from redcap_async.formats.base import Row
from redcap_async.formats.csv import defuse_formulas, is_formula, unique_names, write_csv
from redcap_async.formats.odm.writer import OdmRowWriter

OnMisfit = Literal["text", "null"]


@dataclass(frozen=True, kw_only=True)
class Layout:
    columns: Sequence[str]
    headers: Sequence[str]
    """What to call each column: its name, or its label."""
    dictionary: Dictionary
    delimiter: str
    escape_formulas: bool
    labels: bool
    on_misfit: OnMisfit


class Sink:
    """Rows arrive with exactly the layout's columns, in its order."""

    def __init__(self, file: IO[bytes], layout: Layout, folder: Path, stack: ExitStack) -> None:
        self._file = file
        self._layout = layout
        self._folder = folder
        self._stack = stack
        self._begin()

    def write(self, rows: list[Row]) -> None:
        raise NotImplementedError

    def write_columns(self, table: Any) -> None:
        """The same, from an Arrow table of text. Only some formats have it."""
        raise NotImplementedError

    def finish(self) -> None:
        pass

    def _begin(self) -> None:
        pass

    def _scratch(self) -> IO[bytes]:
        """Beside the download, which is where the user has made room for such data."""
        return self._stack.enter_context(tempfile.TemporaryFile(dir=self._folder))


class TextSink(Sink):
    """Encoding is apart from writing, since in a thread it would keep the loop from the GIL."""

    def encode(self, rows: list[Row]) -> bytes:
        raise NotImplementedError


class CsvSink(TextSink):
    def _begin(self) -> None:
        self._risky: dict[str, None] = {}
        header = dict(zip(self._layout.columns, self._layout.headers, strict=True))
        self._file.write(self.encode([header]))

    def finish(self) -> None:
        if self._risky and not self._layout.escape_formulas:
            warn(
                "The CSV holds text that a spreadsheet would run as a formula, in "
                f"{', '.join(self._risky)}. To open it in one, download .xlsx or pass "
                "escape_formulas=True."
            )

    def write_columns(self, table: Any) -> None:
        from redcap_async.formats.columns import minimal_csv, rewritten, starting_with

        for index, (name, cells) in enumerate(zip(table.column_names, table.columns, strict=True)):
            odd = starting_with(cells, "=+-@\t\r")
            if formulas := list(filter(is_formula, odd)):
                self._risky[name] = None
                if self._layout.escape_formulas:
                    defused = dict(zip(formulas, defuse_formulas(formulas), strict=True))
                    table = table.set_column(index, name, rewritten(cells, defused))
        self._file.write(minimal_csv(table, self._layout.delimiter))

    def encode(self, rows: list[Row]) -> bytes:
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


class JsonLinesSink(TextSink):
    def encode(self, rows: list[Row]) -> bytes:
        return b"".join(line + b"\n" for line in self._lines(rows))

    def _lines(self, rows: list[Row]) -> list[bytes]:
        if self._layout.headers != self._layout.columns:
            rows = relabelled(rows, self._layout.headers)
        return [orjson.dumps(row) for row in rows]


class JsonSink(JsonLinesSink):
    def _begin(self) -> None:
        self._file.write(b"[")
        self._gap = b"\n"

    def encode(self, rows: list[Row]) -> bytes:
        gap, self._gap = self._gap, b",\n"
        return gap + b",\n".join(self._lines(rows))

    def finish(self) -> None:
        self._file.write(b"\n]\n")


class OdmSink(Sink):
    def _begin(self) -> None:
        columns, dictionary = self._layout.columns, self._layout.dictionary
        self._id = dictionary.id_field
        if self._id not in columns:
            raise InputError("ODM needs record ids, which this token may not export. Use .csv.")
        forms = {column: form for column in columns if (form := dictionary.form_of(column))}
        self._writer = OdmRowWriter(columns, self._id, forms)
        self._subjects = self._scratch()
        self._held: list[Row] = []

    def write(self, rows: list[Row]) -> None:
        # The last record may go on in the next rows, and must stay one SubjectData.
        rows = self._held + rows
        end = len(rows)
        while end and rows[end - 1][self._id] == rows[-1][self._id]:
            end -= 1
        self._subjects.write(self._writer.subjects(rows[:end]).encode())
        self._held = rows[end:]

    def finish(self) -> None:
        self._subjects.write(self._writer.subjects(self._held).encode())
        self._file.write(self._writer.head(datetime.now().astimezone()).encode())
        self._subjects.seek(0)
        shutil.copyfileobj(self._subjects, self._file)
        self._file.write(self._writer.tail().encode())


def relabelled(rows: list[Row], headers: Sequence[str]) -> list[Row]:
    names = unique_names(headers)
    return [dict(zip(names, row.values(), strict=True)) for row in rows]
