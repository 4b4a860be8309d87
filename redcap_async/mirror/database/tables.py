"""Batches of an export, written to the instruments' tables. All of it blocks."""

from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa

from redcap_async.dictionary.fields import Dictionary
from redcap_async.errors import some
from redcap_async.files.writers.column_typing import ColumnType, Typer
from redcap_async.files.writers.tables import FormEvents, column_type, split_by_form
from redcap_async.formats.columns import Table, bytes_of
from redcap_async.formats.key_columns import EVENT, INSTANCE
from redcap_async.mirror.database.layout import parts_of
from redcap_async.mirror.database.shapes import columns_of, empty_tables, insert
from redcap_async.mirror.database.state import MISFITS, RECORDS, delete_where
from redcap_async.values.codebook import describe


class SyncedTables:
    """Writes an export's batches to the instruments' tables.

    No value is lost: one that does not fit its column is kept in the table of misfits.
    """

    def __init__(
        self,
        db: sa.Connection,
        columns: list[str],
        dictionary: Dictionary,
        events: FormEvents,
        ours: list[str],
    ) -> None:
        self.ours = ours
        """The tables that syncs have made."""
        self.parts = parts_of(columns, dictionary, db.dialect.name, columns_of(db, ours))
        self._db = db
        self._dictionary = dictionary
        self._events = events
        self._with_nul: dict[str, None] = {}
        self._types = {name: _type_of(name, dictionary) for name in columns}
        self._texts = {n for n in columns if self._types[n].kind == "text"} - {dictionary.id_field}

    @property
    def warnings(self) -> list[str]:
        names = some(list(self._with_nul))
        return (
            [f"PostgreSQL cannot hold the character NUL, which is U+FFFD in {names}."]
            if names
            else []
        )

    def start_afresh(self, *, is_first: bool) -> dict[tuple[str, str], str]:
        """Return the columns that were retired, each with its new name."""
        ours = None if is_first else self.ours
        self.ours, retired = empty_tables(self._db, self.parts, self._dictionary, ours)
        return retired

    def remove(self, ids: Sequence[str]) -> None:
        for part in self.parts:
            delete_where(self._db, part.name, part.columns[self._dictionary.id_field], ids)
        for table in (MISFITS, RECORDS):
            delete_where(self._db, table.name, "record", ids)

    def write(self, batch: Table) -> None:
        for form, part in split_by_form(self._storable(batch), self._dictionary, self._events):
            if len(part):
                self._write_form(
                    form, part.select([n for n in part.column_names if n in self._types])
                )

    def _write_form(self, form: str, text: Table) -> None:
        typer = Typer(map(self._types.__getitem__, text.column_names), "", "null")
        typed = typer.typed_quietly(text)
        values = dict(zip(typed.schema.names, map(self._values, typed.columns), strict=True))
        misfits = [*typer.misfits(), *self._take_codes(text, values)]
        for part in (part for part in self.parts if part.form == form):
            rows = list(zip(*map(values.__getitem__, part.columns), strict=True))
            insert(self._db, part.name, list(part.columns.values()), rows)
        keys = [values.get(key) for key in (self._dictionary.id_field, EVENT, INSTANCE)]
        rows = [
            (*(key and key[row] for key in keys), form, name, own) for name, row, own in misfits
        ]
        insert(self._db, MISFITS.name, MISFITS.columns.keys(), rows)

    def _take_codes(self, text: Table, values: dict[str, list[Any]]) -> list[tuple[str, int, str]]:
        """Return the missing-data codes in columns of text. Among choices, they become null."""
        found, missing = [], self._dictionary.missing_codes
        for name in self._texts.intersection(text.column_names) if missing else ():
            about = describe(name, self._dictionary)
            codes = pa.array(list(about.missing.keys() - about.choices.keys()), pa.string())
            for row in pc.indices_nonzero(pc.is_in(text[name], codes)).to_pylist():
                found.append((name, row, values[name][row]))
                if about.kind == "choice":
                    values[name][row] = None
        return found

    def _storable(self, batch: Table) -> Table:
        for index, cells in enumerate(batch.columns if self._db.dialect.name != "sqlite" else ()):
            if b"\0" in bytes_of(cells):
                name = batch.column_names[index]
                self._with_nul[name] = None
                batch = batch.set_column(index, name, pc.replace_substring(cells, "\0", "\ufffd"))
        return batch

    def _values(self, cells: Any) -> list[Any]:
        kind = cells.type
        if self._db.dialect.name == "sqlite" and pa.types.is_duration(kind):
            cells = cells.cast(pa.duration("s")).cast(pa.int64())
        elif self._db.dialect.name == "sqlite" and pa.types.is_temporal(kind):
            cells = pc.replace_substring(cells.cast(pa.string()), ".000", "")
        values: list[Any] = cells.to_pylist()
        return values


def _type_of(name: str, dictionary: Dictionary) -> ColumnType:
    """A column of choices is text, so that it can also hold a code that has been retired."""
    kind = column_type(name, dictionary, labels=False)
    return ColumnType(name) if kind.kind == "choice" else kind
